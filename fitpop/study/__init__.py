"""Study files: a model, its data and the settings of each analysis, in TOML."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.study._data import named_file, named_files
    from fitpop.study._draft.answers import Answers, Option, Question
    from fitpop.study._draft.draft import Draft, draft_study
    from fitpop.study._files import bundled, is_file, read_toml, read_value
    from fitpop.study._format import SOLVER
    from fitpop.study._schema import chosen
    from fitpop.study._simulation import simulation_of
    from fitpop.study._study import Study, load_study
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["load_study"]
