"""The methods of `embed`."""

from lowdist.embeddings.auto import auto
from lowdist.embeddings.bourgain import bourgain
from lowdist.embeddings.frechet import frechet
from lowdist.embeddings.greedy import greedy
from lowdist.embeddings.matousek import matousek
from lowdist.embeddings.optimal import optimal
from lowdist.embeddings.problem import Method
from lowdist.embeddings.refined.search import refined
from lowdist.embeddings.signs import signs
from lowdist.embeddings.tree import tree

METHODS: dict[str, Method] = {
    "auto": auto,
    "frechet": frechet,
    "matousek": matousek,
    "bourgain": bourgain,
    "signs": signs,
    "tree": tree,
    "optimal": optimal,
    "greedy": greedy,
    "refined": refined,
}
