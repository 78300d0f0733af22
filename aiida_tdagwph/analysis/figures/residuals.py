"""A fit in the measurement's own units and delays, above its residuals."""

from itertools import cycle

from matplotlib.figure import Figure

from aiida_tdagwph.analysis.figures import style
from aiida_tdagwph.analysis.measurement.outcome import LifetimeFit
from aiida_tdagwph.datasets import StoredResult

MANY = 5000  # points, which a PDF file gets as an image


def fit_figure(result: StoredResult, fit: LifetimeFit) -> Figure:
    """One column for each curve. Residuals are in units of the points' errors, where those are given."""
    count = len(fit.fitted)
    figure = style.new_figure(result, 4.2, max(4.6, style.WIDTH / 2 * count), fit.footnote)
    panels = figure.subplots(2, count, sharex="col", squeeze=False, height_ratios=(3, 1.2))
    colours = dict(zip(result.valleys, cycle(style.VALLEY_COLOURS)))
    for (upper, lower), (name, points) in zip(panels.T, fit.fitted.items(), strict=True):
        marks = {"color": colours.get(name, style.GREY), "ms": 2.5, "rasterized": len(points.times) > MANY}
        upper.errorbar(points.times, points.values, points.errors, fmt="o", elinewidth=0.5, label="measured", **marks)
        line = fit.line(name)
        upper.plot(line.times, line.values, color="black", linewidth=0.9, zorder=3, label="fit")
        upper.set(title=name, ylabel="intensity (unit of the file)")

        residuals = points.values - fit.evaluate(name, points.times)
        lower.plot(points.times, residuals if points.errors is None else residuals / points.errors, "o", **marks)
        lower.axhline(0, color="black", linewidth=0.5)
        reach = max(map(abs, lower.get_ylim()))
        label = "residual" if points.errors is None else "residual / error"
        lower.set(xlabel="measured delay (fs)", ylabel=label, ylim=(-reach, reach))
    shared = {"lifetime": "lifetime_fs", "time zero": "time_zero_fs", "response": "response_fs"}
    lines = [_parameter_label(fit, label, name) for label, name in shared.items()]
    panels[0, 0].legend(title="\n".join(lines), title_fontsize=7, alignment="left")
    figure.align_ylabels()
    return figure


def _parameter_label(fit: LifetimeFit, label: str, name: str) -> str:
    text = f"{fit.parameters[name]:.0f} fs, held" if name in fit.held else f"{fit.value_text(name)} fs"
    return f"{label} {text}".replace(" -", " −")
