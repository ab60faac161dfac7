"""Random UFL over every operation that a rate or a Custom kernel may hold."""

import random

import ufl

import sirfem

# Each is defined and moderate for all arguments.
UNARY = [
    lambda a: -a,
    abs,
    ufl.sign,
    ufl.sin,
    ufl.cos,
    ufl.tanh,
    ufl.atan,
    ufl.variable,
    lambda a: ufl.erf(a + 1),  # UFL takes no bare Constant here
    lambda a: a**2,
    lambda a: a / 7,
    lambda a: 0.3 * (1 - a),
    lambda a: ufl.sqrt(abs(a) + 1),
    lambda a: ufl.ln(2 + a * a),
    lambda a: ufl.exp(ufl.sin(a) - 0.5),
    lambda a: ufl.tan(ufl.sin(a)),
    lambda a: ufl.sinh(ufl.cos(a)),
    lambda a: ufl.cosh(ufl.atan(a)),
    lambda a: ufl.asin(ufl.sin(a) / 2),
    lambda a: ufl.acos(ufl.cos(a) / 2),
    lambda a: (2 + ufl.sin(a)) ** -1.5,
    lambda a: (ufl.cos(a) / 1.1) ** 7,
    lambda a: 2 ** ufl.sin(a),
    lambda a: 1 / (1 + ufl.exp(3.5 - ufl.atan(a))),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + abs(b)),
    lambda a, b: abs(a / (2 + ufl.sin(b))),
    lambda a, b: (2 + ufl.cos(a)) ** ufl.sin(b),
    lambda a, b: ufl.exp(ufl.sin(a)) / (ufl.exp(ufl.sin(a)) + ufl.cosh(ufl.sin(b))),
    lambda a, b: ufl.atan2(a, 2 + ufl.sin(b)),
    lambda a, b: ufl.inner(ufl.as_vector([a, b]), ufl.as_vector([b, 2])),
    lambda a, b: ufl.dot(ufl.variable(ufl.as_vector([a, b])), ufl.as_vector([1, -2])),
    lambda a, b: ufl.det(ufl.outer(ufl.as_vector([a, 1]), ufl.as_vector([1, b])) + ufl.Identity(2)),
    lambda a, b: sirfem.quotient(a, ufl.conditional(b > 0.4321, 0, 3)),
    ufl.min_value,
    ufl.max_value,
]
COMPARISONS = [ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne]


def expressions(seed, leaves, count):
    """So many expressions in the leaves, which between them hold every operation. The seed fixes their form."""
    generator = random.Random(seed)

    def grown(depth):
        if depth == 0:
            return generator.choice(leaves)
        return built(generator.choice(kinds), depth)

    def test(comparison, depth):
        # No tie comes of rounding: a side is either a whole number, or is set off by an odd amount.
        whole = ufl.conditional(grown(depth) > 0.5432, 2, 3)
        exact = comparison(whole, generator.choice([2, 3]))
        loose = generator.choice(COMPARISONS[:4])(grown(depth), grown(0) + 0.1234)
        return generator.choice([exact, ufl.Not(exact), ufl.And(exact, loose), ufl.Or(loose, exact)])

    def built(kind, depth):
        if kind in UNARY:
            return kind(grown(depth - 1))
        if kind in BINARY:
            return kind(grown(depth - 1), grown(depth - 1))
        yes, no = generator.choice([(4, 8), (grown(depth - 1), 2**40), (grown(depth - 1), grown(0))])
        chosen = ufl.conditional(test(kind, depth - 1), yes, no)
        return 2 / chosen if isinstance(yes, int) else ufl.atan(chosen)

    kinds = UNARY + BINARY + COMPARISONS
    return [sum(built(kind, 2) for kind in kinds[first::count]) for first in range(count)]
