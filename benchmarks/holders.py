"""Loads when each split has three random holders, as in HDFS, by simulation: `python benchmarks/holders.py`.

It runs the product's own placement and planner, with N = 10K splits and Q = K, and gives the mean of 20 seeds.
"""

from statistics import fmean

from codedmr_spark.scheme.assignment import Design
from codedmr_spark.scheme.simulation import simulate_holders

SEEDS = range(20)

if __name__ == "__main__":
    print("r   K  coded/conventional  the ideal  busiest mapper/mean (worst seed)")
    for r in 2, 3:
        for k in 4, 8, 16, 32:
            runs = [simulate_holders(Design("combinatorial", k, r, r), 10 * k, k, 3, seed) for seed in SEEDS]
            ratio, ideal = fmean(run.coded / run.conventional for run in runs), (k - r) / (k - 1) / r
            busiest = [run.imbalance for run in runs]
            print(f"{r} {k:3} {ratio:19.3f} {ideal:10.3f} {fmean(busiest):20.2f} ({max(busiest):.2f})")
