"""Record what `record.py` does, and every other result and source: `python record_everything.py FOLDER`.
`format_3` comes from commit a957c5a. Never record over it.
"""

import contextlib
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hdlss

try:
    from . import record
except ImportError:  # when it runs as a script
    import record

GROUPS = record.GROUPS


def read_counts(seed=2):
    rng = np.random.default_rng(seed)
    reads = rng.poisson(np.exp(rng.normal(4, 1, 60) + rng.normal(0, 0.3, (16, 60))))
    return pd.DataFrame(reads, [f"s{row}" for row in range(16)], [f"g{column}" for column in range(60)])


def _in_working_folder(panel):
    """A source keeps its file's absolute path, which would be that of the recording machine."""
    (file,) = panel._files
    if hasattr(file, "_path"):
        file._path = Path(file._path.name)
    else:
        file._arguments = (Path(file._arguments[0].name), *file._arguments[1:])
    return panel


def _genotypes():
    import pgenlib

    record.write_genotypes(Path("panel.bed"))
    panel = _in_working_folder(hdlss.open_plink("panel.bed"))
    calls = panel[:]
    with pgenlib.PgenWriter(b"panel.pgen", 20, 120, False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(calls.T))
    Path("panel.psam").write_text("#IID\n" + "".join(f"{name}\n" for name in panel.sample_names))
    sites = [f"1\t{place + 1}\t{name}\tG\tA" for place, name in enumerate(panel.feature_names)]
    Path("panel.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + "".join(f"{site}\n" for site in sites))
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", "##FORMAT=<ID=GT,Number=1,Type=String>"]
    header = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines.append("\t".join([*header, *panel.sample_names]))
    texts = np.array(["0/0", "0/1", "1/1"])[calls.T]
    lines += ["\t".join([site, ".", ".", ".", "GT", *row]) for site, row in zip(sites, texts, strict=True)]
    Path("panel.vcf").write_text("\n".join(lines) + "\n")
    held = hdlss.open_vcf("panel.vcf")
    Path("panel.vcf").unlink()
    return {"bed": panel, "pgen": _in_working_folder(hdlss.open_plink("panel.pgen")), "vcf": held}


def _sources(X):
    from safetensors.numpy import save_file

    save_file({"weight": X[0]}, "first.safetensors")
    on_disk = hdlss.from_samples(["first.safetensors", *({"weight": row} for row in X[1:])])
    stored = on_disk._read.args[0][0]["weight"]
    stored._origin = (Path("first.safetensors"), False)
    genotypes = _genotypes()
    return {
        **genotypes,
        "selected": genotypes["bed"].select(range(2, 18), range(100)),
        "counts": hdlss.from_counts(read_counts().to_numpy(), feature_names=read_counts().columns),
        "tree": hdlss.from_tree({"conv": X[:, :40].reshape(16, 4, 10), "head": X[:, 40:]}),
        "batches": hdlss.from_batches([X[:9], X[9:]]),
        "samples": hdlss.from_samples([{"weight": row} for row in X]),
        "checkpoints": on_disk,
        "prepared": hdlss.prepare(X, covariates=record.TRAINING),
    }


def more_results(X, sources):
    panel = sources["bed"]
    return {
        "covariance": hdlss.covariance(X, covariates=record.TRAINING),
        "loading_tests": hdlss.loading_tests(X),
        "set_tests": hdlss.set_tests(
            X, GROUPS, {"a": range(9)}, kind="sum_of_squares", rng=0, n_resamples=99
        ),
        "similarity_matrix": hdlss.similarity_matrix({"a": X[:, :30], "b": X[:, 30:]}),
        "kinship": hdlss.genotypes.kinship(panel),
        "ancestry": hdlss.genotypes.ancestry(panel, 1, cutoff=0.3, max_r2=0.9),
        "of_counts": hdlss.pca(sources["counts"]),
        "wavelengths": hdlss.pca(pd.DataFrame(X, columns=np.arange(60) / 2)),
    }


def record_everything(folder):
    record.record(folder)
    X = pickle.loads((folder / "objects.pickle").read_bytes())[0]
    signatures = json.loads((folder / "signatures.json").read_text())
    for name in hdlss.genotypes.__all__:
        signatures[f"hdlss.genotypes.{name}"] = record.parameters(getattr(hdlss.genotypes, name))
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in signatures.items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with contextlib.chdir(folder):
        sources = _sources(X)
        results = more_results(X, sources)
        for name in ("covariance", "ancestry", "of_counts", "wavelengths"):
            results[name].save(f"{name}.npz")
        eigenvalues = {name: hdlss.pca(source).eigenvalues for name, source in sources.items()}
        classifier = hdlss.estimators.DiscriminantClassifier().fit(sources["counts"], GROUPS)
        probabilities = classifier.predict_proba(hdlss.from_counts(read_counts(3)))
        simulated = hdlss.datasets.make_block_spikes(8, 40, rng=0)
        everything = (sources, eigenvalues, results, (classifier, probabilities), simulated)
        Path("everything.pickle").write_bytes(pickle.dumps(everything))


if __name__ == "__main__":
    warnings.simplefilter("ignore", hdlss.HdlssWarning)
    record_everything(Path(sys.argv[1]).resolve())
