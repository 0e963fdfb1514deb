"""A Dask cluster for the tests."""

from distributed import LocalCluster


def local_cluster(workers=1, threads=1, processes=True):
    """It listens on this machine alone, and on free ports."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=processes,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
