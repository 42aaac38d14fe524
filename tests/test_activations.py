"""`collect_activations` on models and loaders as people have them."""

import numpy as np
import pytest

import hdlss
from hdlss.warnings import BatchesWarning
from support import assert_close, needs

torch = needs("torch")
collect = hdlss.nn.collect_activations
LENGTHS = torch.tensor([5, 2, 4, 1, 3, 5])
REDUCTIONS = {
    "mean": lambda states: states.mean(0, keepdim=True),
    "first": lambda states: states[:1],
    "last": lambda states: states[-1:],
    "tokens": lambda states: states,
}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def rows(model, batches, layer, **options):
    return np.asarray(collect(model, batches, layer, **options)[layer])


def encoder(batch_first):
    layer = torch.nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
    return torch.nn.TransformerEncoder(layer, 2, enable_nested_tensor=batch_first).eval()


@pytest.mark.parametrize("how", REDUCTIONS)
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("batch_first", [True, False])
def test_a_reduction_of_padded_batches_is_that_of_each_sample_alone(how, side, batch_first):
    model, X = encoder(batch_first), torch.randn(6, 5, 8)
    padding = torch.arange(5) >= LENGTHS[:, None]
    padding = padding.flip(1) if side == "left" else padding
    alone = [REDUCTIONS[how](model(x[~p]).detach()) for x, p in zip(X, padding, strict=True)]
    batches = [
        {
            "src": x if batch_first else x.transpose(0, 1),
            "src_key_padding_mask": p,
            "label": torch.ones(len(x)),
        }
        for x, p in zip(X.split(5), padding.split(5), strict=True)  # In the first, steps equal samples.
    ]
    assert_close(rows(model, batches, "layers.1", reduce=how), torch.cat(alone), 1e-5)
    assert model.use_nested_tensor == batch_first


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm = torch.nn.Linear(3, 4), torch.nn.LSTM(4, 7)

    def forward(self, x, lengths=None):
        x = self.embed(x)
        if lengths is not None:
            x = torch.nn.utils.rnn.pack_padded_sequence(x, lengths, enforce_sorted=False)
        return self.lstm(x)


@pytest.mark.parametrize("how", REDUCTIONS)
def test_packed_sequences_keep_their_order_and_their_lengths(how):
    model, X = Recurrent(), torch.randn(5, 6, 3)
    alone = [REDUCTIONS[how](model(X[:length, i])[0].detach()) for i, length in enumerate(LENGTHS)]
    assert_close(rows(model, [(X, LENGTHS)], "lstm", reduce=how), torch.cat(alone), 1e-5)
    assert_close(rows(model, [(X, LENGTHS)], "embed", reduce="first"), model.embed(X[0]).detach(), 1e-6)


def test_a_layer_outside_a_module_with_the_sequence_first():
    model, X = Recurrent(), torch.randn(5, 6, 3)
    assert_close(rows(model, [X], "embed", reduce="mean"), model.embed(X).mean(0).detach(), 1e-6)
    with pytest.raises(ValueError, match="batch_first=False"):
        collect(model, [X[:, :5]], "embed")


def test_a_nested_output_brings_its_own_padding():
    model, sequences = torch.nn.Sequential(torch.nn.Linear(3, 4)), [torch.randn(n, 3) for n in LENGTHS]
    batch = torch.nested.nested_tensor(sequences, layout=torch.jagged)
    expected = torch.stack([model(sequence)[-1] for sequence in sequences]).detach()
    assert_close(rows(model, [batch], "0", reduce="last"), expected, 1e-6)


@pytest.mark.parametrize(("kind", "size"), [("Conv1d", (9,)), ("Conv2d", (9, 8))])
def test_the_tokens_of_a_feature_map_are_its_positions(kind, size):
    model, X = torch.nn.Sequential(getattr(torch.nn, kind)(3, 4, 3)), torch.randn(6, 3, *size)
    assert_close(rows(model, [X], "0", reduce="mean"), model(X).flatten(2).mean(2).detach(), 1e-6)


def test_labels_stay_out_of_an_optional_argument():
    class Model(torch.nn.Linear):
        def forward(self, x, gain=None):
            return super().forward(x) * (1 if gain is None else gain[:, None])

    model, X, labels = Model(3, 4), torch.randn(6, 3), torch.arange(6)
    with pytest.warns(BatchesWarning, match="'gain'"):
        assert_close(rows(model, [(X, labels)], ""), model(X).detach(), 0)
    found = rows(model, [(X, labels)], "", call=lambda model, batch: model(*batch))
    assert_close(found, model(X, labels).detach(), 0)
    assert rows(encoder(True), [(torch.randn(6, 5, 8), labels)], "layers.0").shape == (6, 40)


def test_a_loader_that_shuffles_is_refused():
    model, data = torch.nn.Linear(3, 4), torch.utils.data.TensorDataset(torch.randn(8, 3), torch.arange(8))
    collect(model, torch.utils.data.DataLoader(data, 4), "")
    with pytest.raises(ValueError, match="shuffle=False"):
        collect(model, torch.utils.data.DataLoader(data, 4, shuffle=True), "")


@pytest.mark.parametrize("layer", ["0", "_orig_mod.0"])
def test_a_compiled_model_that_has_run(layer):
    plain, X = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.ReLU()).eval(), torch.randn(6, 3)
    model = torch.compile(plain, backend="eager")
    with torch.no_grad():
        model(X)
    assert_close(rows(model, [X], layer), plain[0](X).detach(), 0)


def test_what_cannot_be_reduced_is_refused_by_name():
    images = torch.nn.Sequential(torch.nn.Identity())
    for shape, how, cause in [((2, 3, 5, 5), "last", "no last token"), ((2, 5, 5, 3), "mean", "channels")]:
        with pytest.raises(ValueError, match=cause):
            collect(images, [torch.ones(shape)], "0", reduce=how)
    batch = {"input": torch.ones(2, 5, 3), "attention_mask": torch.eye(2, 4)}
    with pytest.raises(ValueError, match="attention_mask"):
        collect(images, [batch], "0", reduce="mean")
    with pytest.raises(ValueError, match="all padding"):
        collect(images, [{**batch, "attention_mask": torch.zeros(2, 5)}], "0", reduce="first")
    with pytest.raises(ValueError, match="'tokens'"):
        collect(images, [batch], "0", reduce="max")


TEXTS = ["Yes.", "The card was declined at the shop.", "Where is my money?", "I would like a new one"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "layer", "side"),
    [
        ("sentence-transformers/all-MiniLM-L6-v2", "encoder.layer.5", "right"),
        ("distilbert/distilgpt2", "h.5", "left"),
    ],
)
def test_a_pretrained_language_model(name, layer, side):
    transformers = needs("transformers")
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, padding_side=side)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    model = transformers.AutoModel.from_pretrained(name)
    batch = dict(tokenizer(TEXTS, padding=True, return_tensors="pt"), labels=torch.arange(4))
    batch["position_ids"] = (batch["attention_mask"].cumsum(1) - 1).clamp(min=0)
    alone = [tokenizer(text, return_tensors="pt") for text in TEXTS]
    for how, by_hand in REDUCTIONS.items():
        expected = rows(model, alone, layer, reduce=lambda states, _, by_hand=by_hand: by_hand(states[0]))
        assert_close(rows(model, [batch], layer, reduce=how), expected, 1e-4)


@pytest.mark.slow
def test_a_pretrained_vision_model():
    model = needs("transformers").AutoModel.from_pretrained("microsoft/resnet-50").eval()
    images = torch.rand(4, 3, 64, 64)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(images, torch.arange(4)), 2)
    expected = model(images).pooler_output.flatten(1).detach()
    assert_close(rows(model, loader, "encoder.stages.3", reduce="mean"), expected, 1e-4)
