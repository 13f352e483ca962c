import re
import runpy


def test_the_page_of_keys_is_current(request):
    writer = runpy.run_path(str(request.config.rootpath / "docs" / "write_keys.py"))
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()


def test_every_link_in_the_manual_leads_somewhere(request):
    root = request.config.rootpath
    pages = [root / "README.md", *root.glob("docs/**/*.md"), *root.glob("*/README.md")]
    links = [
        (page, target)
        for page in pages
        for target in re.findall(
            r"\]\((?!http)([\w./-]+\.\w+)[)#]", page.read_text(encoding="utf-8")
        )
    ]
    assert len(links) > 20
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_the_manuals_examples_of_estimators_run(request):
    pages = request.config.rootpath.glob("docs/**/*.md")
    blocks = [
        (page.name, block)
        for page in pages
        for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        if "from estimators" in block
    ]
    assert len(blocks) > 5
    for name, block in blocks:
        exec(compile(block, name, "exec"), {})
