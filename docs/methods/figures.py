"""Draw the pictures of the methods' pages, and print their measured tables: `python docs/methods/figures.py`."""

import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from stream_detect import InputWarning, datasets, detect
from stream_detect.methods.return_period.return_levels import lower_bound, return_level
from stream_detect.model.assessment import INTENSITIES

HERE = Path(__file__).parent
DATA = HERE.parents[1] / "tests" / "data"
STATES = {"regions": str(Path(datasets.__file__).with_name("german_states.csv"))}
DEATHS = {"strata": ["age_group"], "population": str(DATA / "danish_deaths.csv")}
GREY, BLUE, ORANGE, RED = "#b8b8b8", "#0072b2", "#e69f00", "#c1272d"


def run(reports, series, start=None, end=None, **detector):
    return detect(reports, {"series": series, "detector": [detector]}, start=start, end=end)


def panels(rows=1, columns=1, **options):
    return plt.subplots(rows, columns, figsize=(9, 1.2 + 2.1 * rows), layout="constrained", **options)[1]


def save(name):
    plt.savefig(HERE / f"{name}.png", dpi=100)
    plt.close()


def draw_counts(axes, rows, title, unit="cases"):
    axes.bar(rows["date"], rows["count"], width=6, color=GREY, label="count")
    axes.plot(rows["date"], rows["expected"], color=BLUE, label="expected")
    if rows["upper"].notna().any():
        axes.plot(rows["date"], rows["upper"], color=ORANGE, label="upper", drawstyle="steps-mid")
    alarms = rows.query("status == 'alarm'")
    axes.plot(alarms["date"], alarms["count"], "v", color=RED, label="alarm")
    axes.set(title=title, ylabel=f"{unit} a week")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def draw_multiscale():
    newport, (above, below) = datasets.salmonella_newport(), panels(2)
    rows = run(newport, {}, method="multiscale").query("region == '*'")
    draw_counts(
        above, rows.query("'2005' <= period < '2006-W27'"), "Salmonella Newport, Germany, from one year of history"
    )
    draw_counts(below, rows.query("'2011' <= period < '2012-W27'"), "The outbreak of 2011")
    save("multiscale")


def draw_single_series():
    newport, title = datasets.salmonella_newport(), "Salmonella Newport, Germany"
    for name in ("farrington", "improved_farrington"):
        draw_counts(panels(), run(newport, {}, "2011-01-01", "2012-06-30", method=name).query("region == '*'"), title)
        save(name)
    rows = run(newport, {}, end="2005-03-31", method="ears").query("region == '*'")
    draw_counts(panels(), rows, f"{title}, from the first week of the data")
    save("ears")

    chart = {"population": "covariate", "refit_every": 0, "shift": 1.2, "threshold": 4.75}
    rows = run(DATA / "danish_deaths.csv", DEATHS, "2007-10-01", method="cusum", **chart).query("age_group == '75-84'")
    above, below = panels(2, sharex=True)
    draw_counts(above, rows, "Deaths at ages 75 to 84, Denmark", "deaths")
    below.plot(rows["date"], rows["statistic"], color=BLUE, label="statistic")
    below.axhline(chart["threshold"], color=ORANGE, label="threshold")
    below.set(ylabel="log-likelihood ratio")
    below.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save("cusum")

    above, below = panels(2)
    rows = run(newport, {}, "2011-01-01", "2012-06-30", method="return_period").query("region == '*'")
    draw_counts(above, rows, title)
    totals, periods = newport.groupby("date")["count"].sum(), np.arange(2, 101)
    reference_weeks = totals.index.get_indexer([f"{year}-11-14" for year in range(2006, 2011)], method="nearest")
    sample = totals.to_numpy(float)[np.add.outer(reference_weeks, np.arange(-3, 4)).ravel()]
    upper, low, high = np.array([return_level(sample, period, 2.0, 5.0) for period in periods]).T
    below.plot(periods, upper, color=ORANGE, label="upper bound")
    below.fill_between(periods, low, high, color=ORANGE, alpha=0.2, linewidth=0, label="95% band")
    below.plot(periods, [lower_bound(sample, period, 2.0) for period in periods], color=BLUE, label="lower bound")
    below.set(title="Return levels for 2011-W46", xlabel="return period in weeks", ylabel="cases a week")
    below.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save("return_period")


def spatial_on_newport():
    for cap in (0, 6, "auto"):
        rows = run(datasets.salmonella_newport(), STATES, "2006-01-02", method="spatial_cusum", cap=cap)
        alarms = rows.query("status == 'alarm'")
        first, away = alarms["period"] == "2011-W45", ~alarms["period"].between("2011-W44", "2011-W52")
        print(f"cap {cap}: {first.sum()} states in 2011-W45, {away.sum()} region-weeks away from the outbreak")
    axes, names = panels(), datasets.german_states().set_index("region")["name"].sort_values(ascending=False)
    axes.figure.set_figheight(4)
    axes.scatter(alarms["date"], names.index.get_indexer(alarms["region"]), marker="|", color=RED)
    axes.set_yticks(range(len(names)), names)
    axes.set(title="Salmonella Newport: weeks in alarm", xlim=(rows["date"].min(), rows["date"].max()))
    save("spatial_cusum")


def spatial_on_influenza():
    districts, (above, below) = {"regions": str(DATA / "southern_german_districts.csv")}, panels(2, sharex=True)
    for training in (104, 208):
        for baseline, colour in (("population", ORANGE), ("glm", BLUE)):
            options = {"method": "spatial_cusum", "baseline": baseline, "train_periods": training}
            rows = run(DATA / "influenza_districts.csv", districts, **options).query("region != '*'")
            alarm, winter = rows["status"] == "alarm", (rows["date"] + pd.Timedelta(days=150)).dt.year
            print(training, baseline, alarm.groupby(winter).sum().to_dict())
            if training == 208:
                below.plot(alarm.groupby(rows["date"]).sum().iloc[training:], color=colour, label=baseline)
    print("cases", rows["count"].groupby(winter).sum().to_dict())
    above.plot(rows.groupby("date")["count"].sum(), color="grey")
    above.set(title="Influenza in 140 southern German districts", ylabel="cases a week")
    below.set(ylabel="districts in alarm")
    below.legend(loc="upper left", title="baseline, trained on 208 weeks")
    save("spatial_cusum_influenza")


def draw_mem():
    rows, axes = run(DATA / "influenza_districts.csv", {}, method="mem").query("region == '*'"), panels()
    axes.bar(rows["date"], rows["count"], width=7, color=GREY, label="outside a season")
    for level, (name, colour) in enumerate(zip(INTENSITIES, (BLUE, ORANGE, RED, "black"), strict=True), 1):
        if len(weeks := rows[rows["statistic"] == level]):
            axes.bar(weeks["date"], weeks["count"], width=7, color=colour, label=name)
    axes.plot(rows["date"], rows["upper"], color="black", linewidth=0.8, label="upper", drawstyle="steps-mid")
    axes.set(title="Influenza in southern Germany", ylabel="cases a week")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    save("mem")


def draw_scan():
    """Add two cases to each of 25 neighbouring districts of a made-up map, over three weeks, and scan it."""
    random, dates = np.random.default_rng(2), pd.date_range("2023-01-02", periods=52, freq="7D")
    places = pd.DataFrame(random.random((400, 2)) * (6, 9) + (47, 6), columns=["latitude", "longitude"])
    east, north = (places["longitude"] - 6) * 71, (places["latitude"] - 47) * 111
    counts, outbreak = random.poisson(0.6, (52, 400)), np.argsort(np.hypot(east - 400, north - 250))[:25]
    np.add.at(counts, (random.integers(49, 52, 50), np.repeat(outbreak, 2)), 1)
    table = pd.DataFrame(counts, dates).stack().rename_axis(["date", "region"]).rename("count").reset_index()
    with tempfile.TemporaryDirectory() as folder:
        places.to_csv(path := Path(folder, "places.csv"), index_label="region")
        alarms = run(table, {"regions": str(path)}, dates[-1].date(), method="scan").query("status == 'alarm'")
    found, (left, right) = alarms["region"].astype(int), panels(1, 2, width_ratios=(1, 1.3))
    left.figure.set_figheight(4)
    colours = np.where(places.index.isin(found), RED, GREY)
    left.scatter(east, north, 3 + 9 * counts[-3:].sum(axis=0), colours, linewidths=0)
    left.set(title="Cases in the last three weeks", aspect="equal", xlabel="km", ylabel="km")
    inside = counts[:, found].sum(axis=1)
    right.bar(dates, inside, width=6, color=GREY)
    right.plot(dates, counts.sum(axis=1) * inside.sum() / counts.sum(), color=BLUE, label="expected")
    right.set(title=f"The {len(found)} districts of the cluster (red) together", ylabel="cases a week")
    right.legend(loc="upper left")
    right.set_xticks(dates[::13], dates[::13].strftime("%b %Y"))
    save("scan")


def false_alarms():
    """Print the percentage of weeks in alarm for 400 series with a constant mean, each watched for 104 weeks."""
    random, dates, shares = np.random.default_rng(1), pd.date_range("2010-01-04", periods=374, freq="7D"), {}
    for ratio in (1, 2):
        for mean in (0.1, 1, 10, 100):
            means = random.gamma(mean, 1, (len(dates), 400)) if ratio == 2 else np.full((len(dates), 400), mean)
            table = pd.DataFrame(random.poisson(means), dates).stack().rename_axis(["date", "region"]).rename("count")
            for name in ("multiscale", "farrington", "improved_farrington", "cusum", "return_period", "ears"):
                rows = run(table.reset_index(), {}, dates[-104].date(), method=name).query("region != '*'")
                shares.setdefault(name, {})[ratio, mean] = 100 * (rows["status"] == "alarm").mean()
    print(pd.DataFrame(shares).T.round(2).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
    draw_multiscale()
    draw_single_series()
    draw_mem()
    draw_scan()
    spatial_on_newport()
    spatial_on_influenza()
    false_alarms()
