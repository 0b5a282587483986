"""What a report that an earlier release saved lacks, made from what it has."""

import numpy as np

from jaxbertrand.reports.assumptions import About
from jaxbertrand.reports.outcomes import Columns

# These topics are in released files, so they stay as they are whatever today's reports say.
_TOPICS = {
    "Change of owner": About.NEW_OWNERS,
    "Change of supplier": About.NEW_OWNERS,
    "Change of marginal cost": About.NEW_COSTS,
}
_CHANGES = "Change of ", "Entry", "Exit", "Other change", "Competition after", "Shared prices after"


def as_statements(assumptions: Columns) -> Columns:
    """A table of assumptions, with what each is about."""

    def about(topic: str) -> str:
        usual = About.OTHER_CHANGE if topic.startswith(_CHANGES) else About.BACKGROUND
        return str(_TOPICS.get(topic, usual))

    return assumptions | {"about": np.array(list(map(about, assumptions["topic"])), object)}
