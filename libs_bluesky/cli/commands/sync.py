from ..options import StoreOption
from ..terminal import result


def command(store: StoreOption = None) -> None:
    """Send unsent runs to a Tiled server, or bring a folder's catalog wholly up to date."""
    from ...store.core import sync_store

    result(f"{sync_store(store)} is up to date.")
