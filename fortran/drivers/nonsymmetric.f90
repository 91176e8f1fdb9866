!> XEX + FX + XG + H = 0 with a rectangular X (Laub 1979, remark 4).
module nonsymmetric
   use bartels_stewart_dp, only: bartels_stewart
   use choices, only: choice
   use dense_dp, only: all_finite, times
   use kinds, only: dp
   use magnitudes, only: is_something
   use outcomes, only: rounding
   use refinement_dp, only: equation, refine
   use rescale_dp, only: norm_weights, rescale
   use scaling, only: choose_pencil_units
   use schur_method, only: invariant_graph
   use schur_stages, only: lapack_stages
   use statuses, only: not_certified, overflow, success
   use twofold_dp, only: add_product, compensated, set_twofold
   implicit none
   private
   public :: solve_nonsymmetric

   type, extends(equation) :: quadratic_equation
      real(dp), allocatable :: e(:, :), f(:, :), g(:, :), h(:, :), x(:, :)
      type(bartels_stewart) :: derivative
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

      call choose_pencil_units(z, row=row, column=d, a_size=time)
      if (.not. is_something(time)) time = 0
      call rescale(z, -d - time, d)
      eq%g = z(:m, :m)
      eq%e = z(:m, m + 1:)
      eq%h = -z(m + 1:, :m)
      eq%f = -z(m + 1:, m + 1:)
      wanted%count = m
      wanted%listed = cmplx(scale(real(listed, dp), -time), scale(aimag(listed), -time), dp)
      error = huge(error)
      call invariant_graph(z, wanted, lapack_stages(), .true., x, rcond, status)
      if (status /= success) return

      call norm_weights(-d(m + 1:), eq%row_weight)
      call norm_weights(d(:m), eq%column_weight)
      eq%max_drift = 1e-10_dp
      allocate (pair(size(x, 1), size(x, 2), 2))
      call set_twofold(pair, x)
      call refine(eq, pair, compensated, error)
      x = pair(:, :, 1)
      call rescale(x, d(m + 1:), -d(:m))
      if (.not. error < 1e-3_dp) status = not_certified
      if (.not. all_finite(x)) status = overflow
      error = error + rounding
   end subroutine solve_nonsymmetric

   subroutine residual_of(eq, x, level, residual, ok)
      class(quadratic_equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(dp), intent(out), contiguous :: residual(:, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: total(:, :, :), loop(:, :, :)

      allocate (total, mold=x)
      allocate (loop(size(x, 2), size(x, 2), 2))
      call set_twofold(loop, eq%g)
      call add_product(loop, 1, "NN", eq%e, x(:, :, 1), level, b_low=x(:, :, 2))
      call set_twofold(total, eq%h)
      call add_product(total, 1, "NN", eq%f, x(:, :, 1), level, b_low=x(:, :, 2))
      call add_product(total, 1, "NN", x(:, :, 1), loop(:, :, 1), level, x(:, :, 2), loop(:, :, 2))
      residual = total(:, :, 1)
      eq%x = x(:, :, 1)
      eq%terms = maxval(abs(eq%x))
      ok = all_finite(residual)
   end subroutine residual_of

   subroutine linearize(eq, ok)
      class(quadratic_equation), intent(inout) :: eq
      logical, intent(out) :: ok

      call eq%derivative%factor(.false., eq%f + times("NN", eq%x, eq%e), &
                                b=transpose(eq%g + times("NN", eq%e, eq%x)), ok=ok)
   end subroutine linearize

   subroutine correct(eq, d)
      class(quadratic_equation), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: d(:, :)

      call eq%derivative%solve(d, symmetric=.false.)
   end subroutine correct
end module nonsymmetric
