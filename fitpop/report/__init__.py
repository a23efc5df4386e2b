"""A fit, and the studies of it, as one HTML file."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.report._write import write, write_page
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["write"]
