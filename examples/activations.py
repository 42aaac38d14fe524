"""Find the main axes of a language model's activations from 32 prompts, and attach them as a layer.

Needs the extra "torch" and `pip install transformers`. It downloads distilgpt2, about 350 MB.
"""

import itertools

import torch
from transformers import AutoModel, AutoTokenizer

import hdlss
from hdlss.nn import Projection

MODEL = "distilbert/distilgpt2"
FRAMES = [
    "Yesterday we talked about the {}",
    "She wrote a book on the {}",
    "I keep thinking of the {}",
    "Look at the {}",
]
KNOWN = {"animal": ["horse", "tiger", "rabbit", "wolf"], "vehicle": ["truck", "train", "boat", "bus"]}
UNSEEN = {"animal": ["lion", "sheep", "monkey", "deer"], "vehicle": ["car", "tram", "ship", "taxi"]}

device = "cuda" if torch.cuda.is_available() else "cpu"
tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL).to(device).eval()


@torch.no_grad()
def activations(nouns):
    """The last token's state in every layer, side by side, and whether each prompt names an animal."""
    rows, is_animal = [], []
    for (kind, words), frame in itertools.product(nouns.items(), FRAMES):
        for word in words:
            tokens = tokenizer(frame.format(word), return_tensors="pt").to(device)
            states = model(**tokens, output_hidden_states=True).hidden_states
            rows.append(torch.cat([state[0, -1] for state in states[1:]]))
            is_animal.append(kind == "animal")
    return torch.stack(rows), torch.tensor(is_animal, device=device)


X, is_animal = activations(KNOWN)
print(f"{X.shape[0]} prompts x {X.shape[1]} activations")

# Standardised, because a few units of a transformer are far larger than the rest.
fit = hdlss.automatic_sparse_pca(X, 3, omega=0.5, standardize=True)
print("Units in each component:", fit.support_size.tolist())

layer, (X_new, new_is_animal) = Projection.from_fit(fit), activations(UNSEEN)
contrast = fit.scores[is_animal].mean(0) - fit.scores[~is_animal].mean(0)
with torch.autocast(device):
    scores = layer(X_new)
right = (scores @ contrast > 0) == new_is_animal
print(
    f"The three scores tell animals from vehicles in {right.sum()} of {len(right)} prompts with unseen nouns"
)
