"""Fit the matrix of an AnnData, and store the result where Scanpy looks for it. Needs anndata."""

import anndata

import hdlss

leukemia = hdlss.datasets.load_leukemia(balanced=True)
adata = anndata.AnnData(leukemia.X, obs={"lineage": leukemia.y})
adata.var_names = leukemia.feature_names

# adata.X may also be sparse, or a dense matrix on disk.
fit = hdlss.automatic_sparse_pca(adata.X, 2, omega=0.1, feature_names=adata.var_names)
adata.obsm["X_sparse_pca"] = fit.scores
adata.varm["sparse_PCs"] = fit.components.T

print("Top probes:", fit.top_features(0, 5))
print("B against T cells: p =", hdlss.lfd_test(adata.X, adata.obs["lineage"], rng=0).pvalue)
