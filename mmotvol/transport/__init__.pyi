from .costs import Cost as Cost
from .general.solve import solve_transport as solve_transport
from .lattice import Lattice as Lattice
from .lattice.uniform import uniform_lattice as uniform_lattice
from .result import Transport as Transport
from .terms import Marginal as Marginal
from .terms import Moment as Moment
from .terms import Price as Price
