"""`acreage evaluate`: runs the simulation, writes its folder and prints what it found."""

from argparse import Namespace
from dataclasses import fields

from acreage import _display as display
from acreage._cli import FAILED, INTERRUPTED
from acreage._evaluate_api import default_folder
from tasks._evaluation import wording
from tasks._evaluation.evaluation import Evaluation, evaluate
from tasks._evaluation.files import PAGE, claim_folder, write_evaluation
from tasks._evaluation.plan import Plan
from tasks._workers import default_workers


def evaluate_command(options: Namespace) -> int:
    plan = Plan(**{field.name: getattr(options, field.name) for field in fields(Plan)})
    out = options.out or default_folder(options.study)
    claim_folder(out)
    try:
        with display.progress(options.quiet) as update:
            evaluation = evaluate(plan, options.workers or default_workers(), update)
    except KeyboardInterrupt:
        display.complain("Interrupted. Nothing was written.")
        return INTERRUPTED
    write_evaluation(evaluation, plan, out)
    if not options.quiet:
        _show(evaluation)
    for sentence in wording.failure_sentences(evaluation):
        display.complain(sentence)
    if not options.quiet:
        display.say(f"Open {out / PAGE}")
    return 0 if evaluation.tables["summary"]["estimates"].any() else FAILED


def _show(evaluation: Evaluation) -> None:
    for sentence in evaluation.design:
        display.say(sentence)
    for sentence in wording.skipped_sentences(evaluation):
        display.say(sentence, "yellow")
    summary, sizes = evaluation.tables["summary"], evaluation.tables["sizes"]
    for name, verdict in evaluation.verdicts.items():
        display.say(f"\n{name}", "bold")
        overall = summary[(summary["quantity"] == name) & (summary["category"] == "")]
        display.show_table(wording.method_table(overall, brief=True))
        by_size = wording.size_table(sizes[sizes["quantity"] == name], verdict.coverage)
        if by_size.shape[1] > 2:
            coverage = verdict.coverage.replace("_", " ")
            display.say(f"RMSE to direct and {coverage}, by the area's sample:")
            display.show_table(by_size)
        display.say(verdict.text, "green" if verdict.method else "yellow")
    display.say("\nAfter ± is one Monte Carlo standard error. Bear in mind:")
    for caveat in evaluation.caveats:
        display.say(f"- {caveat}")
