from tests.support.deployment import report

SETTINGS = """
[series]
regions = "regions.csv"

[[forward.route]]
name = "on-call"
conditions = ["measles", "meesles"]
"""


def test_status_names_codes_that_look_mistyped(deployment):
    (deployment.folder / "regions.csv").write_text("region\n01001\n")
    deployment.configure(SETTINGS)
    deployment.start_worker()
    deployment.produce([report(1, "2020-01-06", region="01001"), report(2, "2020-01-06")])
    deployment.wait_until_counted()
    before = deployment.command("status").stdout
    assert "route on-call takes 'meesles', which has had no report; did you mean 'measles'?" in before
    assert not any(words in before for words in ("regions file", "only in case", "takes 'measles'"))

    deployment.produce([report(3, "2020-01-06", condition="Measles", region="1001")])
    deployment.wait_until_counted()
    after = deployment.command("status").stdout
    assert "not in the regions file: '1001'" in after
    assert "differ only in case, and are counted apart: 'Measles', 'measles'" in after
