"""The private names of Acoular, Traits and joblib still exist, and still do what the package needs of them."""

import ast
import subprocess
import sys
from pathlib import Path

import acoular as ac
from acoular.aiaa import CsmAIAABenchmark

import numpy as np
import pytest
import tables
from traits.api import HasTraits, Property

import acoular_selfcal as sc
from acoular_selfcal._support import private_api as private

PACKAGE = Path(sc.__file__).parent
POINTS = np.array([[0.0, 0.3], [0.0, 0.1], [1.0, 1.0]])


def steering(kind=ac.SteeringVector, **traits):
    mics = ac.MicGeom(pos_total=[[0.0, 0.1], [0, 0], [0, 0]])
    return kind(grid=ac.ImportGrid(pos=POINTS), mics=mics, **traits)


def imported(kind=ac.PowerSpectraImport):
    return kind(csm=np.array([np.eye(2), 2 * np.eye(2)], dtype=complex), frequencies=np.array([500.0, 900.0]))


def samples():
    return ac.TimeSamples(data=np.random.default_rng(0).normal(size=(512, 2)), sample_freq=8000)


def private_names(kind):
    names = {*vars(kind), *(kind.class_trait_names() if issubclass(kind, HasTraits) else ())}
    return {name for name in names if name.startswith('_') and not name.startswith('__')}


def acoulars_names(kind):
    bases = [base for base in kind.__mro__ if base.__module__.startswith('acoular.')]
    return set().union(*map(private_names, bases)) - set(dir(HasTraits)) - {'_abc_impl'}


@pytest.mark.parametrize(
    ('base', 'name'), [(base, name) for base, names in private.OVERRIDDEN.items() for name in names]
)
def test_an_overridden_name_exists(base, name):
    assert name in acoulars_names(base)


def test_every_overridden_name_is_listed():
    unlisted = set()
    for path in PACKAGE.rglob('*.py'):
        module = sys.modules.get('.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts))
        for node in ast.parse(path.read_text(encoding='utf-8')).body:
            if module and isinstance(node, ast.ClassDef):
                kind = getattr(module, node.name)
                defined = {getattr(each, 'name', None) for each in node.body}
                defined |= {each.targets[0].id for each in node.body if isinstance(each, ast.Assign)}
                listed = {
                    name for base, names in private.OVERRIDDEN.items() if issubclass(kind, base) for name in names
                }
                unlisted |= {(node.name, name) for name in defined & acoulars_names(kind) - listed}
    assert not unlisted


def test_no_other_module_uses_a_private_name():
    classes = [each for each in (*vars(ac).values(), CsmAIAABenchmark) if isinstance(each, type)]
    # These two are also names of our own, on other classes.
    names = set().union(*map(acoulars_names, classes)) - {'_csm', '_evd'}
    found = set()
    for path in set(PACKAGE.rglob('*.py')) - {Path(private.__file__), *(PACKAGE / 'core').rglob('*.py')}:
        for node in ast.walk(ast.parse(path.read_text(encoding='utf-8'))):
            if isinstance(node, ast.ImportFrom) and not node.level and node.module != '__future__':
                words = {word for word in node.module.split('.') if word == 'internal' or word.startswith('_')}
            else:
                text = str(getattr(node, 'attr', node.value if isinstance(node, ast.Constant) else ''))
                words = {word for word in text.rstrip('?').split('.') if word in names or '_traits_cache' in word}
            found |= {(path.name, word) for word in words}
    assert not found


def test_the_traits_hold_what_their_names_say():
    spectra, steer = imported(), steering(ref=2.5)
    assert getattr(spectra, private.IMPORTED_CSM) is spectra.csm
    assert getattr(spectra, private.IMPORTED_CSM_SUM) == 6
    np.testing.assert_array_equal(getattr(steer.grid, private.GRID_POINTS), POINTS)
    assert getattr(steer, private.STEERING_REFERENCE) == 2.5
    assert private.SAMPLES_CHECKSUM in ac.MaskedTimeSamples.class_traits()['digest'].depends_on


@pytest.mark.parametrize(('kind', 'name'), private.CONTENT_TRAITS.items())
def test_the_content_is_a_stored_trait(kind, name):
    assert name in kind.class_trait_names(type='trait')


def test_the_digest_follows_the_dependencies():
    assert private.digest_of_dependencies(ac.Environment(c=300)) == ac.Environment(c=300).digest
    assert private.digest_of_dependencies(ac.Environment(c=300)) != ac.Environment(c=301).digest


def watched(base, name, calls):
    """Return a subclass that notes each call of one method."""

    def method(self, *arguments):
        calls.append(name)
        return getattr(base, name)(self, *arguments)

    # Traits passes the property's name to a getter that has room for it.
    return type('Watched', (base,), {name: (lambda self: method(self)) if name.startswith('_get_') else method})


@pytest.mark.parametrize('name', private.CSM_METHODS)
def test_the_csm_comes_from_the_method(name):
    calls = []
    assert watched(ac.PowerSpectra, name, calls)(source=samples(), block_size=128).csm.shape == (65, 2, 2)
    assert calls


@pytest.mark.parametrize('name', private.TRANSFER_METHODS)
def test_the_steering_comes_from_the_method(name):
    calls = []
    steering(watched(ac.SteeringVector, name, calls)).steer_vector(500.0)
    assert calls


def test_a_beamformer_reads_both_channel_counts_in_its_check():
    callers = []

    class Spectra(ac.PowerSpectraImport):
        def _get_num_channels(self):
            callers.append(sys._getframe(1).f_code.co_name)
            return 2

    class Steering(ac.SteeringVector):
        def __getattribute__(self, name):
            if name == 'mics':
                callers.append(sys._getframe(1).f_code.co_name)
            return super().__getattribute__(name)

    _ = ac.BeamformerBase(freq_data=imported(Spectra), steer=steering(Steering)).result
    assert callers.count(private.CHANNEL_CHECK) == 2


def test_a_stored_map_is_the_result_and_is_computed_once():
    asked = []

    class Frequencies(ac.BeamformerBase):
        def _calc(self, ind):
            asked.extend(ind)
            for index in ind:
                private.store_map(self, index, private.bin_frequencies(self)[index])

    beamformer = Frequencies(freq_data=imported(), steer=steering())
    assert beamformer.result[1].tolist() == beamformer.result[1].tolist() == [900, 900] and asked == [1]
    assert private.has_acoulars_algorithm(ac.BeamformerCapon()) and not private.has_acoulars_algorithm(beamformer)


def test_the_steering_formula_follows_the_type():
    assert private.steering_formula(steering(steer_type='classic'))(np.array([[2j, -3]])).tolist() == [[0.5j, -0.5]]


def test_time_domain_weights_come_from_the_overridden_table():
    class Silent(ac.SteeringVector):
        _steer_funcs_time = Property(lambda self: {self.steer_type: lambda rm, r0, weights: weights.fill(0)})

    assert not next(ac.BeamformerTime(source=samples(), steer=steering(Silent)).result(64)).any()


def test_a_cached_property_is_seen():
    spectra = ac.PowerSpectra(source=samples(), block_size=128)
    assert not private.holds_cached(spectra, 'csm')
    _ = spectra.csm
    assert private.holds_cached(spectra, 'csm')


def test_the_open_csm_file_is_read_again(tmp_path):
    with tables.open_file(tmp_path / 'csm.h5', 'w') as file:
        file.create_array('/CsmData', 'csmReal', np.full((2, 2, 1), 3.0), createparents=True)
        file.create_array('/CsmData', 'csmImaginary', np.zeros((2, 2, 1)))
        file.set_node_attr('/CsmData', 'fftSign', 1)
    spectra = CsmAIAABenchmark(file=tmp_path / 'csm.h5')
    spectra.csm[:] = 0
    assert (private.reread_csm(spectra) == 3).all()
    spectra._h5f.close()


def test_the_geometry_loader_raises_outside_its_observer(tmp_path):
    path = tmp_path / 'mics.xml'
    path.write_text('<a><pos x="1" y="2" z="3"/></a>')
    mics = ac.MicGeom(file=path)
    private.load_geometry_again(mics)
    path.write_text('<a><pos x="1,5" y="2" z="3"/></a>')
    with pytest.raises(ValueError, match='1,5'):
        private.load_geometry_again(mics)


def test_the_dask_backend_has_the_methods_that_are_overridden():
    pytest.importorskip('distributed')
    backend = private.dask_backend_class()
    assert {'effective_n_jobs', 'submit', 'retrieve_result_callback'} <= set(vars(backend))


def test_importing_leaves_dask_alone():
    code = f'import sys, {private.__name__}; sys.exit(bool({{"dask", "distributed"}} & set(sys.modules)))'
    assert subprocess.run([sys.executable, '-c', code], cwd=PACKAGE.parent).returncode == 0
