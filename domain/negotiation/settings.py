"""The [admm] table of a portfolio."""

from typing import ClassVar, Literal

from pydantic import Field

from domain.portfolio import Section


class AdmmSettings(Section):
    section: ClassVar[str] = "admm"

    solver: Literal["admm", "central"] = "admm"
    tolerance_w: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    price_tolerance_per_mwh: float = Field(default=0.001, gt=0, allow_inf_nan=False)
    max_iterations: int = Field(default=2000, ge=1)
    deadline_seconds: float = Field(default=120.0, gt=0, allow_inf_nan=False)
    warm_start: bool = True
