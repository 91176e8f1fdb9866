project(
  'pyricc',
  'c',
  'fortran',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3.0',
  default_options: ['buildtype=release', 'c_std=gnu11', 'b_lto=true'],
)

py = import('python').find_installation(pure: false)

subdir('fortran')
if get_option('probes').disable_auto_if(not get_option('this_machine_only')).allowed()
  bindings += files('tests/fortran/probe_calls.f90')
endif

includes = run_command(
  py,
  '-c', 'import numpy, numpy.f2py; print(numpy.get_include()); print(numpy.f2py.get_include())',
  check: true,
).stdout().strip().splitlines()
python = py.dependency()
is_windows = host_machine.system() == 'windows'
# In a cross build this machine's Python runs f2py, and the other one only lends its files.
target = get_option('target_python')
if target != ''
  version = py.language_version()
  if is_windows
    includes = [target / 'Lib/site-packages/numpy/_core/include', includes[1]]
    python = declare_dependency(
      compile_args: ['-I' + target / 'include', '-DMS_WIN64'],
      link_args: target / 'python' + version.replace('.', '') + '.dll',
    )
  else
    includes = [target / f'lib/python@version@/site-packages/numpy/_core/include', includes[1]]
    python = declare_dependency(compile_args: '-I' + target / f'include/python@version@')
  endif
endif
c_args = ['-I' + includes[0], '-I' + includes[1], '-DNPY_NO_DEPRECATED_API=NPY_1_9_API_VERSION']
# Link-time optimization needs both languages in one compiler's format.
is_one_family = meson.get_compiler('c').get_id() == meson.get_compiler('fortran').get_id()
lto = ['b_lto=' + (get_option('b_lto') and is_one_family).to_string()]

# f2py's support file lies in NumPy, which may be in a venv inside this tree. Meson takes no
# sources from there by absolute path, so it is copied.
f2py_support = custom_target(
  output: 'fortranobject.c',
  command: [
    py, '-c', 'import shutil, sys; shutil.copyfile(*sys.argv[1:])',
    includes[1] / 'fortranobject.c', '@OUTPUT@',
  ],
)
wrappers = custom_target(
  input: bindings,
  output: ['_coremodule.c', '_core-f2pywrappers2.f90'],
  command: [
    py, '-m', 'numpy.f2py', '@INPUT@', '-m', '_core', '--lower', '--quiet',
    '--f2cmap', files('fortran/bindings/f2cmap'), '--build-dir', '@OUTDIR@',
  ],
)
vocabulary = custom_target(
  input: ['tools/make_vocabulary.py', 'fortran/base/vocabulary.f90', 'fortran/check/schema.toml'],
  output: ['_vocabulary.py', 'vocabulary.h', 'equation_kinds.f90', 'schema.f90'],
  command: [py, '@INPUT@', '@OUTPUT@'],
  install: true,
  install_dir: [py.get_install_dir() / 'pyricc', false, false, false],
  install_tag: 'python-runtime',
)
wrapper_library = static_library(
  'wrappers',
  [wrappers[0], f2py_support, 'fortran/bindings/packing.c', 'fortran/bindings/solved.c', vocabulary[1]],
  include_directories: 'fortran/bindings',
  c_args: c_args + ['-DPyInit__core=pyricc_init_wrappers'],
  dependencies: python,
  gnu_symbol_visibility: 'hidden',
  override_options: lto,
)
forwarders = custom_target(
  input: ['tools/forward_lapack.py', 'fortran/base/lapack.txt'],
  output: ['lapack.f90', 'forwarders.c'],
  command: [py, '@INPUT@', '@OUTPUT@'],
)
# Apart from link-time optimization, since they do not declare Fortran's hidden string lengths.
forwarder_library = static_library(
  'forwarders',
  forwarders[1],
  include_directories: 'fortran/bindings',
  c_args: '-fno-lto',
)

# Extended precision needs every rounding as written: no FMA contraction and no fast math.
fortran_args = ['-ffp-contract=off', '-fno-fast-math', '-fopenmp']
link_args = ['-fopenmp']
if meson.get_compiler('fortran').get_id() == 'gcc'
  # f2py writes long lines.
  fortran_args += '-ffree-line-length-none'
  # Else no routine of one file could be inlined into another.
  fortran_args += '-fno-semantic-interposition'
  # On small matrices, a call with array descriptors costs as much as the work.
  fortran_args += ['--param=max-inline-insns-auto=120', '--param=inline-unit-growth=200']
  # So does a call of the C library to copy or clear a few entries.
  fortran_args += ['-fno-plt', '-fno-tree-loop-distribute-patterns']
  # A trampoline would need an executable stack, which newer C libraries refuse to load.
  fortran_args += '-Werror=trampolines'
  link_args += '-Werror=trampolines'
  # gfortran raises these falsely for every array that is allocated by assignment.
  fortran_args += ['-Wno-uninitialized', '-Wno-maybe-uninitialized']
  if get_option('runtime_checks')
    fortran_args += ['-fcheck=all,no-array-temps', '-g']
  endif
endif
if host_machine.system() == 'linux'
  # Only the module's initializer is exported. Else a routine here could be taken for one of the same
  # name in another library, and the optimizer would have to keep every interface as it is.
  link_args += '-Wl,--version-script=' + meson.current_source_dir() / 'fortran/bindings/exports.map'
endif

# All of the Fortran is built once for each instruction set, and pyricc/_core.py picks one.
instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and get_option('avx2')
  # GCC for Windows does not align the stack for AVX (its bug 54412), so no move may rely on that.
  unaligned = is_windows ? ['-Wa,-muse-unaligned-vector-move'] : []
  # flang has no options for single instructions.
  is_gcc = meson.get_compiler('fortran').get_id() == 'gcc'
  instruction_sets += {'avx2': (is_gcc ? ['-mavx2', '-mfma'] : ['-march=x86-64-v3']) + unaligned}
  if get_option('this_machine_only')
    has_avx2 = meson.get_compiler('c').run(
      'int main(void) { return !(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")); }',
    ).returncode() == 0
    instruction_sets = has_avx2 ? {'avx2': instruction_sets['avx2']} : {'baseline': []}
  endif
endif
foreach name, flags : instruction_sets
  c_flags = flags + ['-ffp-contract=off', '-fopenmp-simd', '-fno-math-errno', '-falign-functions=64']
  kernel_libraries = []
  foreach precision, own : {'DOUBLE': kernels + double_kernels, 'SINGLE': kernels}
    # They spell out their own vectors, so link-time optimization has nothing to add.
    kernel_libraries += static_library(
      f'kernels_@name@_@precision@',
      own,
      c_args: c_flags + ['-D' + precision, '-fno-tree-vectorize'],
      gnu_symbol_visibility: 'hidden',
      override_options: ['b_lto=false', 'optimization=2'],
    )
  endforeach
  sources = [fortran_sources, forwarders[0], bindings, wrappers[1], c_sources, vocabulary[1]]
  sources += [vocabulary[2], vocabulary[3]]
  module = {
    'include_directories': 'fortran/bindings',
    'c_args': c_flags + ['-DMODULE_INIT=PyInit__core_' + name],
    'fortran_args': flags + fortran_args,
    'link_args': flags + link_args,
    'link_with': kernel_libraries,
    'link_whole': [wrapper_library, forwarder_library],
    'link_language': 'fortran',
    'dependencies': python,
    'override_options': lto,
    'install': true,
  }
  if target == ''
    py.extension_module('_core_' + name, sources, kwargs: module, subdir: 'pyricc')
  else
    shared_module(
      '_core_' + name,
      sources,
      kwargs: module,
      name_prefix: '',
      name_suffix: is_windows ? 'pyd' : 'so',
      install_dir: py.get_install_dir() / 'pyricc',
    )
  endif
endforeach

caches = run_command(
  py,
  '-c', 'import pathlib; root = pathlib.Path("pyricc")\n'
  + 'for file in root.rglob("__init__.py"): print(file.relative_to(root).with_name("__pycache__"))',
  check: true,
).stdout().strip().splitlines()
install_subdir('pyricc', install_dir: py.get_install_dir(), exclude_directories: caches)
install_subdir('reference_data', install_dir: py.get_install_dir() / 'pyricc')
