"""The HTML report and the overview of a release."""
