"""Learn which US states influence which from their incomes alone, and compare that with the map."""

from pathlib import Path

import pymc_sw as sw


def main(folder="output"):
    model = sw.sar(
        "growth ~ log_income_lag",
        sw.datasets.us_income(),
        W=sw.UnknownW(expected_neighbors=5),
        unit="state",
        time="year",
        fixed_effects="both",
    )
    idata = sw.sample(model, random_seed=1)
    rho = idata.posterior["rho"]
    print(f"\n{sw.diagnose(idata)}\n\nrho = {rho.mean():.3f} (sd {rho.std():.3f})\n")
    print(f"{sw.effects(idata).round(2)}\n\n{sw.check(idata, model)}\n")
    print("This is the papers' model. The README's example adds those options, and takes some minutes.\n")

    strong, borders = sw.links(idata) > 0.75, sw.datasets.us_borders() > 0
    print(
        f"{(strong & borders).sum(axis=None)} of the {strong.sum(axis=None)} links above 0.75 are real "
        f"borders; {borders.sum(axis=None) / (48 * 47):.0%} of all pairs are."
    )
    positions = sw.datasets.us_positions()
    Path(folder).mkdir(exist_ok=True)
    for name, ax in (
        ("links", sw.plot_links(idata, positions["lon"])),
        ("network", sw.plot_network(idata, positions, 0.75)),
    ):
        ax.figure.savefig(Path(folder, f"us_{name}.png"), dpi=110)
        print(f"Saved {Path(folder, f'us_{name}.png')}")


if __name__ == "__main__":
    main()
