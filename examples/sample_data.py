"""Write the small files that the manual's examples use into the current folder. It needs scikit-learn."""

import csv
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy.spatial import Delaunay
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics.pairwise import haversine_distances

EARTH_RADIUS_KM = 6371
CITIES = {
    "Cairo": (30.04, 31.24),
    "Delhi": (28.61, 77.21),
    "Lagos": (6.52, 3.38),
    "Lima": (-12.05, -77.04),
    "London": (51.51, -0.13),
    "Moscow": (55.76, 37.62),
    "Sydney": (-33.87, 151.21),
    "Tokyo": (35.68, 139.69),
    "Toronto": (43.65, -79.38),
}
NEW_CITIES = {"Paris": (48.86, 2.35)}


def write_csv(name: str, header: list[str], rows: list[list[object]]) -> None:
    with open(name, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def write_digits() -> None:
    """Images of handwritten digits, collected by E. Alpaydin and C. Kaynak, as bundled with scikit-learn."""
    digits = load_digits()
    images, new = np.split(digits.data.astype(np.float32), [-5])
    np.save("digits.npy", images)
    np.save("new.npy", new)
    np.save("pca.npy", PCA(16, svd_solver="full").fit_transform(images))
    table = {"id": np.arange(len(images)), "label": digits.target[:-5], "embedding": list(images)}
    parquet.write_table(pa.table(table), "digits.parquet")
    print(f"digits.npy, digits.parquet: {len(images):,} images of handwritten digits, each a row of 64 pixels")
    print(f"new.npy: {len(new)} more images")
    print("pca.npy: the rows of digits.npy, reduced to 16 dimensions by scikit-learn's PCA")


def write_blotted(rng: np.random.Generator, count: int = 1000) -> None:
    images = load_digits().data.astype(np.float32)[rng.choice(1792, count, replace=False)]
    np.save("blotted.npy", images * (rng.random(images.shape) > 0.3))
    print(f"blotted.npy: {count:,} of the images, with three pixels in ten erased")


def write_cities() -> None:
    for name, places in (("cities.csv", CITIES), ("paris.csv", NEW_CITIES)):
        angles = haversine_distances(np.radians(list(places.values())), np.radians(list(CITIES.values())))
        kilometres = (EARTH_RADIUS_KM * angles).round().astype(int).tolist()
        write_csv(name, ["city", *CITIES], [[city, *row] for city, row in zip(places, kilometres, strict=True)])
    print(f"cities.csv, paris.csv: great-circle distances in km among {len(CITIES)} cities, and from Paris to them")


def write_roads(rng: np.random.Generator, junctions: int = 60) -> None:
    places = rng.uniform(0, 100, (junctions, 2))
    triangles = np.sort(Delaunay(places).simplices)
    edges = np.unique(np.vstack([triangles[:, [0, 1]], triangles[:, [0, 2]], triangles[:, [1, 2]]]), axis=0)
    lengths = np.linalg.norm(places[edges[:, 0]] - places[edges[:, 1]], axis=1) * rng.uniform(1, 1.5, len(edges))
    rows = [[f"j{a}", f"j{b}", round(length, 1)] for (a, b), length in zip(edges, lengths.tolist(), strict=True)]
    write_csv("roads.csv", ["source", "target", "length"], rows)
    print(f"roads.csv: a made-up road network of {junctions} junctions")


def write_logs(rng: np.random.Generator, requests: int = 50_000) -> None:
    for name, skew in (("monday.log", 1.2), ("tuesday.log", 1.3)):
        hosts = (rng.uniform(size=requests) ** (-1 / (skew - 1)) % 65_536).astype(int)
        lines = (
            f'10.0.{host // 256}.{host % 256} - - [01/Jan/2024:12:00:00 +0000] "GET / HTTP/1.1" 200 512\n'
            for host in hosts
        )
        Path(name).write_text("".join(lines))
    print(f"monday.log, tuesday.log: made-up web server logs of {requests:,} requests each")


if __name__ == "__main__":
    write_digits()
    write_blotted(np.random.default_rng(0))
    write_cities()
    write_roads(np.random.default_rng(0))
    write_logs(np.random.default_rng(0))
