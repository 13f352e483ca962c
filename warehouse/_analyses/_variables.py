"""Settings shared by the models that estimate the totals of many variables at once."""

from typing import Self

from pydantic import model_validator

from warehouse._study.analysis import Analysis, Categories, Column
from warehouse._study.section import SomeNames

PLACEHOLDER = "{variable}"


def column_for(template: str, variable: str) -> str:
    """The column that a setting names for one variable."""
    return template.replace(PLACEHOLDER, variable)


class ManyTotals(Analysis):
    """Other column settings may hold `{variable}`, which stands for each variable's name."""

    variable: SomeNames
    """The sample column of amounts, or several, whose names become the release's `category`."""
    categories: Categories | None = None
    """Makes a variable of each class of one column: a list, or a table `name = [codes]`."""

    @model_validator(mode="after")
    def _variables_are_distinct(self) -> Self:
        if len(set(self.variable)) < len(self.variable):
            raise ValueError("a variable is listed twice")
        if self.categories is not None and (len(self.variable) > 1 or not self.categories):
            raise ValueError("`categories` needs one `variable` and at least one category")
        return self

    @property
    def variables(self) -> list[str]:
        return list(self.categories or self.variable)

    @property
    def labels(self) -> list[str]:
        """The release's categories: the variables' names, or "" for a single one."""
        return self.variables if self.categories or len(self.variable) > 1 else [""]

    def columns_for(self, *templates: str | None) -> list[str]:
        """Every column that the settings name, over all variables."""
        names = (column_for(t, variable) for t in templates if t for variable in self.variables)
        return list(dict.fromkeys(names))

    def sample_columns(self) -> list[Column]:
        if self.categories:
            return [Column(self.variable[0], "category", levels=self.categories)]
        return [Column(name) for name in self.variable]
