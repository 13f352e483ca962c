"""One function for each command. Each imports only what it needs, so quick commands stay quick."""

import json
from argparse import Namespace

from acreage import _display as display
from acreage._cli import BAD_INPUT, FAILED
from warehouse._folder import OutputFolder
from warehouse._problems import InputError, Problem, counted
from warehouse._run_record import Request, read_last_run


def run(options: Namespace) -> int:
    from acreage._launch import launch

    request = Request(
        study=options.study.resolve(),
        data=options.data and options.data.resolve(),
        states=options.states,
        analyses=options.analyses,
        allow_partial=options.allow_partial,
    )
    return launch(request, options)


def retry(options: Namespace) -> int:
    from acreage._launch import launch

    last = read_last_run(OutputFolder(options.out))
    if not last.needs_retry:
        if not options.quiet:
            display.say("No state failed in the last run, so there is nothing to retry.")
        return 0
    partial = last.request.allow_partial or options.allow_partial
    return launch(last.request.model_copy(update={"allow_partial": partial}), options)


def demo(options: Namespace) -> int:
    from acreage._demo import show_accuracy, write_demo
    from acreage._launch import launch

    study = write_demo(options.out)
    if not options.quiet:
        display.say(f"The synthetic study is {study}")
    status = launch(Request(study=study.resolve(), allow_partial=options.allow_partial), options)
    if status == 0 and not options.quiet:
        show_accuracy(options.out)
    return status


def init(options: Namespace) -> int:
    from acreage._draft import draft_study
    from warehouse._study.study import study_schema

    if options.out.exists():
        raise InputError(Problem("this file exists", "Name another with --out.", str(options.out)))
    draft = draft_study(options.files, options.out.parent)
    schema = options.out.with_name("acreage.schema.json")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    schema.write_text(json.dumps(study_schema(), indent=1))
    options.out.write_text(f"#:schema ./{schema.name}\n{draft}", encoding="utf-8")
    display.say(f"Drafted {options.out}. Read it through, then: acreage check {options.out.name}")
    return 0


def check(options: Namespace) -> int:
    from warehouse._ingest.study import ingest
    from warehouse._study.study import load_study

    inputs = ingest(load_study(options.study, options.data))
    display.show_inputs(inputs)
    found = (p for a in inputs.analyses.values() for state in a.problems.values() for p in state)
    if problems := list(dict.fromkeys(found)):
        display.show_problems(problems)
        return BAD_INPUT
    display.say("No problems found.")
    return 0


def status(options: Namespace) -> int:
    last = read_last_run(OutputFolder(options.out))
    if options.json:
        keys = {"analysis", "state", "status", "message"}
        print(json.dumps([state.model_dump(include=keys) for state in last.states], indent=1))
    else:
        display.say(f"{last.name}: run {last.id}, started {last.started}, {last.outcome}")
        display.show_run(last, options.out)
    return 0


def serve(options: Namespace) -> int:
    from acreage._serve import serve_studies

    return 0 if serve_studies(options) else FAILED


def evaluate(options: Namespace) -> int:
    from acreage._evaluate import evaluate_command

    return evaluate_command(options)


def releases(options: Namespace) -> int:
    from warehouse._database.history import list_releases

    display.show_table(list_releases(OutputFolder(options.out)), empty="Nothing is published yet.")
    return 0


def export(options: Namespace) -> int:
    from warehouse._database.history import export_release

    export_release(OutputFolder(options.out), options.release, options.to)
    display.say(f"Release {options.release} is in {options.to}")
    return 0


def diff(options: Namespace) -> int:
    from warehouse._database.history import compare_releases

    changes = compare_releases(OutputFolder(options.out), options.old, options.new)
    display.show_changes(changes)
    if options.csv:
        changes.rows.to_csv(options.csv, index=False)
    return 0


def prune(options: Namespace) -> int:
    from warehouse._database import history

    removed = history.prune(OutputFolder(options.out), options.keep)
    display.say(f"Removed {counted(removed, 'old stage')}. Every release is kept.")
    return 0


def schema(options: Namespace) -> int:
    from warehouse._study.study import study_schema

    print(json.dumps(study_schema(), indent=1))
    return 0
