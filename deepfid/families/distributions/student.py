"""x = centre + scale * z, where z follows Student's t with known degrees of freedom."""

from deepfid.families.continuous import Additive
from deepfid.families.family import Family
from deepfid.families.standard import student

DEFAULT_DF = 4.0  # the usual choice for robust fits: heavy tails, but a finite variance


class Student(Additive):
    name, residual_power, takes_df = "student", 1, True
    tail_cost = 6.0

    def __init__(self, df: float = DEFAULT_DF) -> None:
        super().__init__(student(df))
        self.words = f"Student t with {df:g} degrees of freedom"

    def with_df(self, df: float) -> Family:
        return Student(df)
