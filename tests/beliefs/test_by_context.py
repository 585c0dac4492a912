"""Arrays from their slopes in the context are those that the model gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_arc.beliefs.by_context import ByContext


def read(context):
    group, x, y = context
    return [np.array([[1e6 + x, group * y], [2.0, x - 3 * y]]), np.array([group**2])]


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e12, 1e60])
@pytest.mark.parametrize("groups", [1, 3])
def test_slopes_are_found_for_each_value_of_the_other_columns(groups, scale):
    reads, rng = [], np.random.default_rng(0)
    arrays = ByContext(lambda x: reads.append(x) or read(x), np.array([False, True, True]))
    contexts = np.column_stack([rng.integers(groups, size=80), scale * rng.normal(size=(80, 2))])
    for context in map(tuple, contexts.tolist()):
        for found, right in zip(arrays.at(context), read(context)):
            assert_allclose(found, right, rtol=1e-12)
    assert len(reads) == 6 * groups or scale > 1e30
    assert_allclose(
        arrays.end_to_end(contexts)[0], np.vstack([read(x)[0] for x in contexts]), rtol=1e-12
    )


def test_a_model_that_refuses_the_probes_is_read_each_time():
    def bounded(context):
        if max(context) > 10:
            raise ValueError("too large")
        return [np.array(context)]

    arrays = ByContext(bounded, np.array([True]))
    assert [arrays.at((x,))[0].item() for x in (1.0, 2.0, 3.0, 4.0)] == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="too large"):
        arrays.at((11.0,))
