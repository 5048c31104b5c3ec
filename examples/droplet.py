"""A small droplet turns a whole flock on the lattice.

python examples/droplet.py
"""

import apm_fem


def main(L=100, tmax=80):
    model = {"beta": 1, "epsilon": 2.7, "L": L}
    flock = apm_fem.mc(**model, rho0=10, init="liquid", tmax=20)
    droplet = {"droplet_state": 2, "droplet_radius": L / 10, "droplet_density": 12}
    run = apm_fem.mc(**model, **droplet, init_run=flock.folder, tmax=tmax)
    area, order = run.series["droplet_area"], run.series["m_2"] / run.series["rho_mean"]
    print(f"The droplet's area went from {area[0]:.0f} to {area[-1]:.0f} sites")
    print(f"The flock's order along its direction went from {order[0]:.2f} to {order[-1]:.2f}")
    print(*apm_fem.plot(run, time=tmax / 5), sep="\n")


if __name__ == "__main__":
    main()
