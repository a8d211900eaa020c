"""The table of commands. It imports nothing, so that listing them is quick."""

#: The commands that run one of the public functions of the same name.
OPERATIONS = {
    "svd": "Singular value decomposition, by rank or to a tolerance.",
    "qb": "Low-rank factorization with an orthonormal Q.",
    "qr": "QR factorization.",
    "pivoted-qr": "Column-pivoted QR, full or truncated.",
    "interpolative": "The best rows or columns, and how to rebuild the rest.",
    "cur": "A skeleton of rows and columns.",
    "alora": "Affine low-rank approximation about the mean column.",
    "pca": "Principal component analysis.",
    "project": "Project new data on stored principal components.",
    "lstsq": "Least squares.",
    "eig": "Dominant eigenpairs of a square matrix.",
    "schur": "Partial Schur form of a square matrix.",
    "sketch": "Multiply by a random embedding.",
}

#: The other commands: the module of ``distla._cli`` with a function of that name, and its help.
TOOLS = {
    "run": ("jobs", "Run a job file."),
    "submit": ("jobs", "Submit a job file to Slurm."),
    "convert": ("convert", "Stream any input to well-chunked Zarr."),
    "generate": ("generate", "Write a test matrix."),
    "info": ("info", "Show an input's layout, a result's report or a job's progress."),
    "verify": ("verify", "Recompute a result's error and orthogonality."),
    "report": ("report", "Write a result's report as one HTML page."),
}
