!> XEX + FX + XG + H = 0 with a rectangular X (Laub 1979, remark 4).
module nonsymmetric
   use balancing, only: balance_pencil
   use bartels_stewart, only: schur_operator
   use choices, only: choice
   use dense_dp, only: all_finite, times, transposed
   use equations, only: equation, loosest_error, rounding
   use kinds, only: dp
   use magnitudes, only: is_something
   use multifold, only: set_multifold, widened
   use products, only: add_product, finest_level
   use refinement, only: refine
   use rescaling, only: norm_weights, rescale, unscaled_poles
   use schur_method, only: invariant_graph
   use vocabulary, only: not_certified, overflow, success
   implicit none
   private
   public :: solve_nonsymmetric

   type, extends(equation) :: quadratic_equation
      real(dp), allocatable :: e(:, :), f(:, :), g(:, :), h(:, :), x(:, :)
      type(schur_operator) :: derivative
   contains
      procedure :: residual => residual_of
      procedure :: linearize, correct
   end type quadratic_equation

contains

   !> Z = [G, E; -H, -F] is the negative of Laub's matrix, so its eigenvalues in `listed`, the m
   !> wanted ones first, become those of G + EX. Z is freed.
   subroutine solve_nonsymmetric(z, m, listed, x, error, status)
      real(dp), allocatable, intent(inout) :: z(:, :)
      integer, intent(in) :: m
      complex(dp), intent(in) :: listed(:)
      real(dp), allocatable, intent(out) :: x(:, :)
      real(dp), intent(out) :: error
      integer, intent(out) :: status
      type(quadratic_equation) :: eq
      type(choice) :: wanted
      real(dp), allocatable :: pair(:, :, :)
      real(dp) :: rcond
      integer :: row(size(z, 1)), d(size(z, 1)), time

      call balance_pencil(z, is_stein=.false., row=row, column=d, a_size=time)
      if (.not. is_something(time)) time = 0
      call rescale(z, -d - time, d)
      eq%g = z(:m, :m)
      eq%e = z(:m, m + 1:)
      eq%h = -z(m + 1:, :m)
      eq%f = -z(m + 1:, m + 1:)
      wanted%count = m
      wanted%listed = unscaled_poles(listed, time)
      error = huge(error)
      call invariant_graph(z, wanted, .false., .true., x, rcond, status)
      if (status /= success) return

      call norm_weights(-d(m + 1:), eq%row_weight)
      call norm_weights(d(:m), eq%column_weight)
      pair = widened(x, 2)
      call refine(eq, pair, finest_level(maxval(shape(x)), 2), error)
      x = pair(:, :, 1)
      call rescale(x, d(m + 1:), -d(:m))
      if (.not. error < loosest_error) status = not_certified
      if (.not. all_finite(x)) status = overflow
      error = error + rounding
   end subroutine solve_nonsymmetric

   !> The residual of the module's equation.
   subroutine residual_of(eq, x, level, residual, ok)
      class(quadratic_equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(dp), intent(out), contiguous :: residual(:, :, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: loop(:, :, :)

      loop = widened(eq%g, 2)
      call add_product(loop, 1, "NN", eq%e, x, level)
      call set_multifold(residual, eq%h)
      call add_product(residual, 1, "NN", eq%f, x, level)
      call add_product(residual, 1, "NN", x, loop, level)
      eq%x = x(:, :, 1)
      eq%terms = maxval(abs(eq%x))
      ok = all_finite(residual(:, :, 1))
   end subroutine residual_of

   !> Factors the Sylvester operator that is the derivative at the last X.
   subroutine linearize(eq, ok)
      class(quadratic_equation), intent(inout) :: eq
      logical, intent(out) :: ok

      call eq%derivative%factor(.false., eq%f + times("NN", eq%x, eq%e), &
                                b=transposed(eq%g + times("NN", eq%e, eq%x)), ok=ok)
   end subroutine linearize

   !> Solves that Sylvester equation for the correction.
   subroutine correct(eq, d)
      class(quadratic_equation), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: d(:, :, :)

      call eq%derivative%solve_multifold(d, symmetric=.false.)
   end subroutine correct
end module nonsymmetric
