import numpy as np
import pytest
from matplotlib.figure import Figure

from mmotvol.products import European
from mmotvol.reporting import plot_scenarios, plot_vegas

CALL = European(100, 1.0)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def texts(labels):
    return [label.get_text() for label in labels]


def test_scenarios_have_the_spot_across_and_white_at_zero(heston, ax):
    table = heston.scenarios(CALL, spot=[-0.1, 0, 0.025], vol=[0, 0.05])
    assert plot_scenarios(table, ax) is ax
    (image,) = ax.images
    np.testing.assert_array_equal(image.get_array(), table.T)
    assert image.norm(0.0) == 0.5
    assert texts(ax.get_xticklabels()) == ["-10%", "+0%", "+2.5%"]
    assert texts(ax.get_yticklabels()) == ["+0", "+5"]
    assert texts(ax.texts) == [f"{profit:.2f}" for profit in table.T.to_numpy().ravel()]


def test_a_wide_table_has_fewer_labels_and_no_numbers(heston, ax):
    plot_scenarios(heston.scenarios(CALL, spot=np.linspace(-0.1, 0.1, 21), vol=0), ax)
    assert len(ax.get_xticks()) == 7
    assert not ax.texts


def test_vegas_are_drawn_per_point(heston, ax):
    vegas = heston.quote_sensitivities(CALL, expiry_buckets=[0.5, 1], moneyness_buckets=[0.9, 1.1])
    plot_vegas(vegas, ax)
    np.testing.assert_allclose(ax.images[0].get_array(), vegas.unstack() / 100)
    assert texts(ax.get_xticklabels()) == ["to 90", "90\N{EN DASH}110", "over 110"]


def test_one_kind_of_bucket_gives_bars(heston, ax):
    vegas = heston.quote_sensitivities(CALL, expiry_buckets=[1])
    plot_vegas(vegas, ax)
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], vegas / 100)
    assert texts(ax.get_xticklabels()) == ["to 1y", "over 1y"]


def test_other_tables_are_refused(heston, ax):
    with pytest.raises(ValueError, match="expiry_buckets"):
        plot_vegas(heston.quote_sensitivities(CALL), ax)
    with pytest.raises(ValueError, match=r"model\.scenarios"):
        plot_scenarios(heston.risk(CALL), ax)
