"""Models of transformers and PEFT: each text gets its own vector, and each adapter its merged update."""

import numpy as np
import pytest

import hdlss
from support import assert_close, needs

torch = needs("torch")
transformers = needs("transformers")
LENGTHS = [3, 9, 5, 7]
SIZES = {
    "vocab_size": 50,
    "hidden_size": 32,
    "intermediate_size": 48,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}
LAYERS = {"GPT2": "h.1", "Llama": "layers.1", "Roberta": "encoder.layer.1", "Bert": "encoder.layer.1"}


def model_of(kind):
    torch.manual_seed(0)
    return getattr(transformers, f"{kind}Model")(getattr(transformers, f"{kind}Config")(**SIZES))


def texts():
    return [
        torch.randint(3, 50, (length,), generator=torch.Generator().manual_seed(length)) for length in LENGTHS
    ]


def padded(rows, side="right", value=1):
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=value, padding_side=side)


def batch_of(rows, side="right"):
    return {"input_ids": padded(rows, side), "attention_mask": padded([1 + 0 * row for row in rows], side, 0)}


def collected(model, batches, layer, reduce="mean", **options):
    return np.asarray(hdlss.nn.collect_activations(model, batches, layer, reduce=reduce, **options)[layer])


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("reduce", ["mean", "first", "last", "tokens"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_each_text_gets_the_vector_that_it_gets_alone(kind, reduce, side):
    model, rows = model_of(kind), texts()
    alone = collected(model, [{"input_ids": row[None]} for row in rows], LAYERS[kind], reduce)
    batches = [batch_of(rows[:2], side), batch_of(rows[2:], side)]
    assert_close(collected(model, batches, LAYERS[kind], reduce), alone, 1e-5)


def test_a_function_gets_the_tokens_in_their_places_also_if_the_call_makes_the_batch():
    model, rows = model_of("GPT2"), texts()
    options = {"call": lambda model, rows: model(**batch_of(rows, "left"))}
    found = collected(model, [rows], "h.1", lambda states, batch: states[:, -1], **options)
    assert_close(found, collected(model, [row[None] for row in rows], "h.1", "last"), 1e-5)


@pytest.mark.parametrize("layer", ["decoder.block.0", "encoder.block.0"])
@pytest.mark.parametrize("reduce", ["last", "tokens"])
def test_a_decoder_s_padding_is_that_of_its_labels(layer, reduce):
    config = transformers.T5Config(vocab_size=50, d_model=16, d_ff=8, num_layers=1, decoder_start_token_id=0)
    model, rows = transformers.T5ForConditionalGeneration(config), texts()
    pairs = zip(rows, rows[::-1], strict=True)
    alone = collected(model, [{"input_ids": a[None], "labels": b[None]} for a, b in pairs], layer, reduce)
    batch = batch_of(rows, "left") | {"labels": padded(rows[::-1], value=-100)}
    assert_close(collected(model, [batch], layer, reduce), alone, 1e-5)


def test_wrapped_and_offloaded_models(tmp_path):
    peft, batch = needs("peft"), batch_of(texts(), "left")
    expected = collected(model_of("Llama"), [batch], "layers.0")
    wrapped = peft.get_peft_model(model_of("Llama"), peft.LoraConfig(target_modules=["q_proj"]))
    assert_close(collected(wrapped, [tuple(batch.values())], "base_model.model.layers.0"), expected, 1e-5)
    offloaded = needs("accelerate").disk_offload(model_of("Llama"), tmp_path, torch.device("cpu"))
    assert_close(collected(offloaded, [batch, batch], "layers.0")[4:], expected, 1e-5)
    assert all(parameter.is_meta for parameter in offloaded.parameters())


class Mixing(torch.nn.Module):
    """Its tokens see each other, and the padding too."""

    def __init__(self, noise=0.0):
        super().__init__()
        self.embed, self.out, self.noise = torch.nn.Embedding(50, 8), torch.nn.Identity(), noise

    def forward(self, input_ids, attention_mask=None, mask=None):
        states = self.embed(input_ids)
        return self.out(
            states + (self.noise * torch.randn_like(states) if self.noise else states.mean(1, keepdim=True))
        )


def test_padding_that_is_not_understood_is_refused():
    batch = batch_of(texts())
    with pytest.raises(ValueError, match="another vector than that sample gets alone"):
        collected(Mixing(), [batch], "out")
    assert collected(Mixing(noise=1.0), [batch], "out").shape == (4, 8)
    with pytest.raises(ValueError, match="'mask' shows padding"):
        collected(Mixing(), [{"input_ids": batch["input_ids"], "mask": batch["attention_mask"]}], "out")
    with pytest.raises(ValueError, match="'input_ids' shows padding"):
        collected(model_of("Roberta"), [batch["input_ids"]], "encoder.layer.0")
    packed = {
        "input_ids": torch.cat(texts())[None],
        "position_ids": torch.cat([*map(torch.arange, LENGTHS)])[None],
    }
    with pytest.raises(ValueError, match="packed"):
        collected(model_of("Llama"), [packed], "layers.0")


def test_a_layer_that_adds_to_its_dict_gives_what_it_has_added():
    class Adds(torch.nn.Module):
        def __init__(self, key, make):
            super().__init__()
            self.key, self.make = key, make

        def forward(self, features):
            features[self.key] = self.make(features)
            return features

    tokens = Adds("tokens", lambda features: features["input_ids"][..., None] * torch.ones(3))
    model = torch.nn.Sequential(tokens, Adds("first", lambda features: 2 * features["tokens"][:, 0, :2]))
    assert_close(
        collected(model, [batch_of(texts())], "0")[:, 0], [row.float().mean() for row in texts()], 1e-6
    )
    assert_close(collected(model, [batch_of(texts())], "1")[:, 1], [2 * row[0] for row in texts()], 1e-6)


def test_texts_stay_one_argument_and_a_module_s_own_train_is_called():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.out, self.is_merged = torch.nn.Identity(), False

        def train(self, mode=True):
            self.is_merged = not mode
            return super().train(mode)

        def forward(self, texts, prefix=""):
            return self.out(torch.tensor([[float(len(text))] for text in texts]))

    model = Model()
    model.out.eval()
    assert collected(model, [["a", "bb"], ["ccc"]], "out", None).ravel().tolist() == [1, 2, 3]
    assert (model.is_merged, model.training, model.out.training) == (False, True, False)


def test_the_forward_pass_ends_at_the_last_wanted_layer():
    model, runs = model_of("GPT2"), []
    model.h[1].register_forward_hook(lambda *arguments: runs.append(1))
    assert len(collected(model, [batch_of(texts())] * 5, "h.0")) == 20
    assert len(runs) == 1


ADAPTERS = {
    "plain": ({}, True),
    "rsLoRA": ({"use_rslora": True}, True),
    "patterns": ({"rank_pattern": {"q_proj": 2}, "alpha_pattern": {"^layers.0.self_attn.v_proj": 64}}, True),
    "embeddings": ({"target_modules": ["embed_tokens"]}, True),
    "DoRA": ({"use_dora": True}, False),
    "PiSSA": ({"init_lora_weights": "pissa"}, False),
    "OLoRA": ({"init_lora_weights": "olora"}, False),
}


@pytest.mark.parametrize("name", ADAPTERS)
@pytest.mark.filterwarnings("ignore")
def test_an_adapter_gives_what_peft_merges_or_is_refused(name, tmp_path):
    peft, (options, is_read) = needs("peft"), ADAPTERS[name]
    merged = []
    for run in range(2):
        config = peft.LoraConfig(**{"r": 4, "target_modules": ["q_proj", "v_proj"], **options})
        model = peft.get_peft_model(model_of("Llama"), config)
        torch.manual_seed(run)
        for key, parameter in model.named_parameters():
            if "lora_" in key:
                parameter.data += 0.1 * torch.randn_like(parameter)
        model.save_pretrained(tmp_path / str(run), save_embedding_layers=False)
        merged.append(torch.nn.utils.parameters_to_vector(model.merge_and_unload().parameters()).detach())
    folders = [tmp_path / "0", tmp_path / "1"]
    if is_read:
        updates = np.asarray(hdlss.from_samples(folders))
        assert_close(np.linalg.norm(updates[0] - updates[1]), (merged[0] - merged[1]).norm(), 1e-4)
    else:
        with pytest.raises(ValueError, match="erge"):
            hdlss.from_samples(folders)


@pytest.mark.parametrize(
    "leaves",
    [
        {"weight": torch.float8_e4m3fn, "weight_scale": torch.uint8},
        {"weight._data": torch.int8, "weight._scale": torch.float32},
        {"W_q": torch.uint8, "scale": torch.float32},
        {"weight": torch.uint8, "weight_scale": torch.float32},
        {"weight": torch.int8, "weight_scale_inv": torch.float32},
    ],
    ids=["MXFP8", "quanto", "HQQ", "BitNet", "FP4"],
)
def test_codes_that_have_not_been_checked_are_refused(leaves):
    (codes, of_codes), (scales, of_scales) = leaves.items()

    def checkpoint():
        return {
            f"a.{codes}": torch.randint(9, (8, 32)).to(of_codes),
            f"a.{scales}": torch.ones(8, 1).to(of_scales),
        }

    with pytest.raises(ValueError, match="equantise"):
        hdlss.from_samples([checkpoint() for _ in range(3)])
