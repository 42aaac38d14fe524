"""Find the main axes of a language model's activations from 32 prompts, and attach them as a layer.

Needs the extra "torch" and `pip install transformers`. It downloads distilgpt2, about 350 MB.
"""

import torch
from transformers import AutoModel, AutoTokenizer

import hdlss

MODEL = "distilbert/distilgpt2"
FRAMES = ["Yesterday we talked about the", "She wrote a book on the", "I keep thinking of the", "Look at the"]
KNOWN, UNSEEN = "horse tiger rabbit wolf truck train boat bus", "lion sheep monkey deer car tram ship taxi"

tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL)
is_animal = torch.arange(32) < 16


def activations(nouns):
    """The last token's state in the third block."""
    prompts = [
        tokenizer(f"{frame} {noun}", return_tensors="pt") for noun in nouns.split() for frame in FRAMES
    ]
    return hdlss.nn.collect_activations(model, prompts, "h.2", reduce=lambda states, _: states[:, -1])["h.2"]


# Standardised, because a few units of a transformer are far larger than the rest.
fit = hdlss.automatic_sparse_pca(activations(KNOWN), 3, omega=0.5, standardize=True)
print("Units in each component:", fit.support_size.tolist())

contrast = fit.scores[is_animal].mean(0) - fit.scores[~is_animal].mean(0)
right = (fit.transform(activations(UNSEEN)) @ contrast > 0) == is_animal
print(f"The three scores tell animals from vehicles in {right.sum()} of 32 prompts with unseen nouns")
print("As a layer:", hdlss.nn.Projection.from_fit(fit))
