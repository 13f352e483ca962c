"""The text of a drafted study."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from acreage._draft import vocabulary as words
from acreage._draft.analyses import name_in_study, nri_replicates, write_analyses
from acreage._draft.plan import Keyed, Plan, plan_study, size_of
from acreage._draft.profiles import Files, Profile, profile_files
from acreage._draft.toml_text import TomlText
from acreage._draft.vocabulary import plain
from warehouse._problems import InputError, Problem
from warehouse._reading.shapes import read_shapes
from warehouse._study.geography import ShapeSource


def draft_study(files: Sequence[Path], folder: Path) -> str:
    """A commented study for these files, to be saved in `folder`."""
    found = profile_files([path.resolve() for path in files])
    plan = plan_study(found.tables) if found.tables else None
    if plan is None:
        remedy = "Give a sample, or a table of direct estimates by area."
        causes = [problem for error in found.unread for problem in error.problems]
        raise InputError(*causes, Problem("no file is a table with an area id", remedy))
    _rename_clashes(plan)
    return _Writer(plan, found, folder.resolve()).write()


def _rename_clashes(plan: Plan) -> None:
    """A joined column whose name another area table has too gets its file's name before it."""
    tables = [keyed.table for keyed in plan.area_tables()]
    for table in tables:
        if table is plan.areas.table or table.is_cdl:
            continue
        others = [other for other in tables if other is not table]
        taken = {n.casefold() for other in others for n in (*other.header, *other.renamed.values())}
        for name in table.numbers:
            if (current := name_in_study(table, name)).casefold() in taken:
                origin = table.options["sheet"][0] or table.path.name.partition(".")[0]
                table.renamed[name] = plain(f"{origin} {current}")


class _Writer:
    def __init__(self, plan: Plan, files: Files, folder: Path) -> None:
        self.plan, self.files, self.folder = plan, files, folder
        self.text, self.analyses = TomlText(), TomlText()
        write_analyses(self.analyses, plan)

    def write(self) -> str:
        text, plan = self.text, self.plan
        text.comment("A draft from the names and values of your columns. Settle each CHECK, then")
        text.comment("run `acreage check` on this file. Paths are relative to it.")
        text.set("name", plan.data.table.path.name.partition(".")[0] or "study")
        text.set("seed", 1)
        for error in self.files.unread:
            text.comment(f"CHECK: not read. {error}")
        for table in (table for table in plan.unused if table.path not in self.files.shapes):
            reason = "one CDL file is enough" if table.is_cdl else "no id gives it one row an area"
            sheet = table.options["sheet"][0]
            origin = f"{table.path.name} ({sheet})" if sheet else table.path.name
            text.comment(f"CHECK: {origin} is not used, as {reason}. See `join`, `keep` and `sum`.")
        if plan.sample:
            self._sample(plan.sample)
            for table, key in plan.sample.table.joined:
                text.table("[[sample.join]]")
                self._source(table)
                text.set("id", key)
        self._geography()
        return f"{text}{self.analyses}"

    def _relative(self, path: Path) -> str:
        try:
            return Path(os.path.relpath(path, self.folder)).as_posix()
        except ValueError:  # on another drive
            return path.as_posix()

    def _source(self, table: Profile, without: Sequence[str] = ()) -> None:
        self.text.set("path", self._relative(table.path))
        for key, (value, remark) in table.options.items():
            if key not in without:
                self.text.set(key, value, remark)

    def _sample(self, sample: Keyed) -> None:
        text, table = self.text, sample.table
        text.table("[sample]", "One row for each point, segment, plot or farm.")
        self._source(table)
        if table.weight:
            text.set("weight", table.weight)
        else:
            remark = "CHECK: no column looks like a weight. If the rows' weights differ, so must "
            text.set("equal_weights", True, remark + "this: use `weight`, or `expand`.")
        if table.is_nri:
            text.set("weight_scale", 100, "The NRI's weights count hundreds of acres.")
        text.set("psu", table.first(words.PSU))
        text.set("stratum", table.first(words.STRATUM))
        stem = nri_replicates(table) if table.is_nri else next(iter(table.replicates), None)
        if stem is None:
            text.comment("Without `replicates`, delete-a-group replicates are built.")
            return
        is_plain = not re.search(r"[\[\]*?]", stem)
        text.set("replicates", f"{stem}[0-9]*" if is_plain else table.replicates[stem])
        if not table.is_nri:
            method = "sdr" if plain(stem) in ("pwgtp", "wgtp") else "jk1"
            method = "brr" if "brr" in plain(stem) else method
            remark = 'CHECK with the survey\'s manual: "jk1", "paired", "brr", "fay" or "sdr".'
            text.set("replicate_method", method, remark)

    def _area_table(self, keyed: Keyed, without: Sequence[str] = ()) -> None:
        self._source(keyed.table, without)
        self.text.set("id", keyed.id)
        renamed = keyed.table.renamed.items()
        self.text.set("columns", {new: old for old, new in renamed if new in str(self.analyses)})
        if self.plan.is_summed(keyed):
            remark = "Adds up rows of one area, which suits amounts but not averages."
            self.text.set("sum", True, remark)

    def _geography(self) -> None:
        text, plan, table = self.text, self.plan, self.plan.areas.table
        name = (
            "counties"
            if words.fitting(plan.areas.id, words.AREA[:1] + words.COUNTY_CODE)
            else "main"
        )
        heading = f"areas.{name}"
        if plan.area_tables():
            text.table(f"[{heading}]", "One row for each area, sampled or not.")
            self._area_table(plan.areas, without=["unit"])
        else:
            remark = "CHECK: these are the areas in the sample. A table of all areas would add the "
            text.table(f"[{heading}]", remark + "unsampled ones, with sizes and covariates.")
            self._source(table.holder_of(plan.areas.id[0]))
            text.set("id", plan.areas.id, "CHECK")
            text.set("sum", True, "One area for each id.")
        if plan.sample and plan.sample.id != plan.areas.id:
            text.set("sample_id", plan.sample.id)
        if plan.state:
            text.set("state", plan.state, "Each state is fitted and benchmarked by itself.")
        else:
            text.comment("Without `state`, all areas are fitted and benchmarked together.")
        if plan.area_tables():
            self._size_and_label(table)
        self._places()
        if plan.recode:
            text.table(f"[{heading}.recode]", "Counties that some of these files rename or merge.")
            for new, olds in plan.recode.items():
                text.set(new, olds)
        for join in plan.joins:
            text.table(f"[{heading}.cdl]" if join.table.is_cdl else f"[[{heading}.join]]")
            self._area_table(join)
            if lacking := len(set(plan.keys_of(plan.areas)) - set(plan.keys_of(join))):
                text.comment(f"It has no row for {lacking:,} of the areas.")

    def _size_and_label(self, table: Profile) -> None:
        if size := size_of(table):
            self.text.set("size", size, "CHECK: in the unit of the weights or the estimates.")
            self.text.set("size_scale", words.ACRES_IN.get(plain(size)), "Square miles to acres.")
        labels = words.fitting(table.texts, words.LABEL)
        self.text.set("label", next((name for name in labels if name not in table.numbers), None))

    def _places(self) -> None:
        text = self.text
        for source in self.files.neighbours[:1]:
            path = self._relative(source.path)
            text.set("neighbours", {"path": path, "sheet": source.sheet} if source.sheet else path)
        for source in self.files.neighbours[1:]:
            text.comment(f"CHECK: {source.path.name} also lists neighbours.")
        chosen = None
        for file in self.files.shapes:
            try:
                read_shapes(ShapeSource(path=file), self.plan.areas.known)
            except InputError as error:
                text.comment(f"CHECK: shapes not used. {error}")
                continue
            if chosen:
                text.comment(f"CHECK: {file.name} also has shapes.")
            chosen = chosen or self._relative(file)
        text.set("shapes", chosen)
