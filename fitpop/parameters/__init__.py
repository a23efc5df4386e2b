"""Parameters: what a user says of them, and their layout in a vector."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.parameters._coordinates import Coordinates
    from fitpop.parameters._curves import Covariate, Curve, Setting, Smooth, Steps
    from fitpop.parameters._delay import Delay, DelayError
    from fitpop.parameters._groups import GroupLayout, Member
    from fitpop.parameters._keys import Key, Keys, ShownNames, in_group
    from fitpop.parameters._layout import DELAY_ERROR, Layout, gradient_by
    from fitpop.parameters._param import Param, has_date
    from fitpop.parameters._penalty import (
        LogEffect,
        LogitEffect,
        Penalty,
        PriorTerm,
        RandomEffect,
        Tilt,
    )
    from fitpop.parameters._piecewise import Pieces, Piecewise
    from fitpop.parameters._priors import PRIOR_SHAPES, build_prior, describe_prior
    from fitpop.parameters._spline import Spline
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["Covariate", "Param", "Smooth", "Steps"]
