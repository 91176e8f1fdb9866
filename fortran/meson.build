# Every file is built, so a new one needs no entry here. The Makefile configures again when files
# come or go.
listed = run_command(
  py,
  '-c', 'import glob; print(*sorted(glob.glob("*/*.f90")))',
  check: true,
).stdout().replace('\\', '/').split()

fortran_sources = []
# The files that f2py wraps.
bindings = []
foreach name : listed
  if name.endswith('_calls.f90')
    bindings += files(name)
  else
    fortran_sources += files(name)
  endif
endforeach

c_sources = files('bindings/host.c', 'bindings/xla.c')
# The first are compiled in both precisions.
kernels = files('kernels/products.c', 'kernels/transposes.c', 'kernels/inverses.c', 'kernels/entries.c')
double_kernels = files(
  'kernels/offset_sums.c',
  'kernels/exact_products.c',
  'kernels/eigenvalues.c',
  'kernels/rotations.c',
  'kernels/step_rounding.c',
)

# Modules that are written once in double precision, and also compiled in single.
foreach source : [
  'kernels/kernels.f90',
  'base/dense.f90',
  'base/inverse.f90',
  'linear/smith.f90',
  'forms/low_rank.f90',
  'start/doubling.f90',
]
  fortran_sources += configure_file(
    input: source,
    output: '@BASENAME@_sp.f90',
    command: [py, files('../tools/make_twin.py'), 'sp', '@INPUT@', '@OUTPUT@'],
  )
endforeach

# Modules that are written once for real numbers, and also compiled for complex ones.
foreach name : ['factor_calls.f90', 'block_calls.f90']
  bindings += configure_file(
    input: 'sparse/real_' + name,
    output: 'complex_' + name,
    command: [py, files('../tools/make_twin.py'), 'complex', '@INPUT@', '@OUTPUT@'],
  )
endforeach
