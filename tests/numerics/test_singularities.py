import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._numerics.singularities import with_finite_slopes


def test_a_slope_that_is_the_same_for_every_run_can_be_differentiated_again():
    def chance(people, rate):
        return -jnp.expm1(-(people * jnp.sqrt(rate)))

    def total(function, people, rate):
        def slope(row):
            return jax.jvp(lambda x: function(x, rate), [row], [row])[1]

        def step(_, rows):
            return None, jax.vmap(slope)(rows)

        return jax.lax.scan(step, None, people[None])[1].sum()

    def guarded(people, rate):
        return with_finite_slopes(chance, people, rate)

    point = np.arange(1.0, 7).reshape(2, 3) / 7, np.array([0.5, 1.0, 2.0])
    found, expected = (jax.grad(total, (1, 2))(each, *point) for each in (guarded, chance))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-13)
