"""Drafts a study from a user's files, for `acreage init`."""

from acreage._draft.study import draft_study

__all__ = ["draft_study"]
