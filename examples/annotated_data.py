"""Fit an AnnData, and store the result where Scanpy looks for it. Needs anndata."""

import anndata

import hdlss

leukemia = hdlss.datasets.load_leukemia(balanced=True)
adata = anndata.AnnData(leukemia.X, obs={"lineage": leukemia.y})
adata.var_names = leukemia.feature_names

# The AnnData may also be sparse, or backed by a file.
fit = hdlss.automatic_sparse_pca(adata, 2, omega=0.1)
fit.to_anndata(adata)

print("Top probes:", fit.top_features(0, 5))
print("B against T cells: p =", hdlss.lfd_test(adata, adata.obs["lineage"], rng=0).pvalue)
