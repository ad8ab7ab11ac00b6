"""Loading the kernels, with a word to the user if they must first be compiled."""

import logging
import threading
from functools import cache

from pymc_sw.kernels.empty import compile_kernels

_NOTICE = "Compiling the samplers. This takes about a minute, and only once: the result is kept on disk."


@cache
def load_kernels(links: bool, replicas: bool) -> None:
    notice = threading.Timer(5, logging.getLogger("pymc").info, [_NOTICE])
    notice.start()
    try:
        compile_kernels(links, replicas)
    finally:
        notice.cancel()
        notice.join()  # chains may fork next
