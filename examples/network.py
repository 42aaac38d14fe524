"""A language model's layers, their dimension and similarity, and how its checkpoints differ.

Needs the extra "torch" and `pip install transformers`. It downloads distilgpt2, about 350 MB.
"""

import itertools

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import hdlss

MODEL = "distilbert/distilgpt2"
FRAMES = [
    "Yesterday we talked about the {}",
    "She wrote a book on the {}",
    "I keep thinking of the {}",
    "Look at the {}",
]
NOUNS = {
    "animal": ["horse", "tiger", "rabbit", "wolf", "lion", "sheep"],
    "vehicle": ["truck", "train", "boat", "bus", "car", "ship"],
}

tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL).eval()
prompts = [
    (kind, frame.format(noun))
    for (kind, nouns), frame in itertools.product(NOUNS.items(), FRAMES)
    for noun in nouns
]
tokens = [tokenizer(text, return_tensors="pt").input_ids for _, text in prompts]

with torch.no_grad():
    states = [model(ids, output_hidden_states=True).hidden_states[1:] for ids in tokens]
activations = {f"layer{index}": torch.stack([state[index][0, -1] for state in states]) for index in range(6)}

# Standardised, because a few units of a transformer are far larger than the rest.
layers = {name: hdlss.prepare(values, standardize=True) for name, values in activations.items()}
for name, layer in layers.items():
    alike = [hdlss.similarity(layer, other, n_resamples=0).estimate for other in layers.values()]
    print(
        f"{name}: dimension {hdlss.effective_dimension(layer):4.1f}, similarity",
        *(f"{value:.2f}" for value in alike),
    )
fit = hdlss.automatic_sparse_pca(hdlss.from_tree(activations), 2, omega=0.1, standardize=True)
print("Units of the first component:", fit.top_features(0, 3))

# Twelve short runs of fine-tuning, each on a few prompts of one kind, give the checkpoints of the last block.
block, checkpoints, kinds = model.requires_grad_(False).transformer.h[-1].requires_grad_(), [], []
start = {name: value.clone() for name, value in block.state_dict().items()}
for run in range(12):
    block.load_state_dict(start)
    optimizer = torch.optim.SGD(block.parameters(), lr=0.01)
    first = 24 * (run % 2) + run // 2
    for ids in tokens[first : first + 24 - run // 2 : 6]:
        model(ids, labels=ids).loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    checkpoints.append({name: value.clone() for name, value in block.state_dict().items()})
    kinds.append(prompts[first][0])

tree = hdlss.from_samples(checkpoints)
fit = hdlss.noise_reduced_pca(tree, 1)
shares = {
    name: float(part.square().sum() / fit.components.square().sum())
    for name, part in tree.unflatten(fit.components[0]).items()
}
print(
    tree,
    f"; the first component lies most in {max(shares, key=shares.get)} ({max(shares.values()):.0%})",
    sep="",
)
print("Its largest entry:", fit.top_features(0, 1))
print(f"Do the two kinds of run differ? p = {hdlss.manova(tree, kinds).pvalue:.4f}")
