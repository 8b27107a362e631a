"""Draws flight.png from a simulated flight: `.venv/bin/python docs/flight.py`."""

from pathlib import Path

from matplotlib.patches import Rectangle

from ugmm_ros.estimation.batch import solve_batch
from ugmm_ros.report.drawing import as_png, label, new_figure
from ugmm_ros.report.noise_plots import draw_delay_map, draw_histogram, mapped_anchors
from ugmm_ros.report.run import Run, pair_name
from ugmm_ros.report.track_plots import add_key, draw_view
from ugmm_ros.settings import Settings
from ugmm_ros.simulation.flight import simulate_flight
from ugmm_ros.simulation.rooms import ROOMS

flight = simulate_flight()
solution = solve_batch(flight.recording, flight.anchors, Settings(lever_arm=flight.lever_arm))
run = Run(solution, flight.anchors, flight.truth)
column = mapped_anchors(run)[0]
anchor = flight.anchors.ids[column]
pair = next(pair for pair in run.by_pair if anchor in pair)

figure = new_figure(3.9)
track, delays, histogram = figure.subplots(1, 3)
draw_view(track, run, vertical=1)
label(track, "x (m)", "y (m)", "A simulated flight, from above")
draw_delay_map(delays, run, column)
label(delays, "x (m)", title=f"Where anchor {anchor} is heard late")
draw_histogram(histogram, run, pair, limit_m=1.5)
label(histogram, "error (m)", title=f"The noise learned for {pair_name(pair)}")
for axes in (track, delays):
    for index, box in enumerate(ROOMS["arena"].obstacles):
        size = box.high[0] - box.low[0], box.high[1] - box.low[1]
        axes.add_patch(Rectangle(box.low[:2], *size, color="0.7", label="obstacles" * (index == 0)))
histogram.legend(frameon=False, fontsize=9)
add_key(figure, track)
Path(__file__).with_suffix(".png").write_bytes(as_png(figure, dots_per_inch=110))
