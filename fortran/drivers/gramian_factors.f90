!> The Cholesky factor of a Gramian: by Hammarling's method, checked, and where that has lost digits
!> from the multifold Gramian instead.
module gramian_factors
   use attempts, only: attempt_record
   use bartels_stewart, only: schur_operator
   use complex_schur, only: embedding
   use dense_dp, only: all_finite, multiply_symmetric, times, transposed
   use equations, only: candidate, loosest_error, rounding
   use factorizations, only: complex_triangular_factor, triangular_factor
   use gain_errors, only: gain_goal
   use hammarling, only: gramian_rows
   use interrupts, only: stop_requested
   use kinds, only: dp
   use linear, only: scale_equation
   use linear_equations, only: linear_equation
   use linear_solution, only: bound_errors, factor_equation, start_at_zero
   use magnitudes, only: is_something, magnitude, row_maxima
   use multifold, only: add_matrix, widened
   use packed_rows, only: place, take
   use plans, only: gramian_plan
   use products, only: add_product, finest_level, multifold_product
   use requests, only: request
   use rescaling, only: rescale
   use solving, only: solution, solve_by_plan
   use stability, only: stability_of
   use vocabulary, only: certified, hammarling_factor, interrupted, overflow, proved, refuted, &
                         rejected, same_start, success, unknown, unstable
   implicit none
   private
   public :: solve_gramian_factor

   type, extends(linear_equation) :: planned_gramian
      !> B, the F with F'F = X of the last attempt, and that of the best.
      real(dp), allocatable :: input(:, :), last_f(:, :), f(:, :)
      !> The error of the last X.
      real(dp) :: last_error = huge(1.0_dp)
   contains
      procedure :: start, correct, certify, keep
   end type planned_gramian

   !> The small singular values of a factor have the square root of the error in X.
   real(dp), parameter :: fine_goal = 1e-24_dp, fine_enough = 1e-20_dp
   !> The bound on the noise of a residual is at least this many times too large.
   real(dp), parameter :: overestimate = 25

contains

   !> An upper triangular R with a real diagonal >= 0, such that X = R'R solves the symmetric
   !> equation with C = BB', and the relative `error` of that X. `packed` has A, B and E.
   subroutine solve_gramian_factor(packed, options, r, error, status, trace)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      real(dp), allocatable, intent(out) :: r(:, :)
      real(dp), intent(out) :: error
      integer, intent(out) :: status
      type(attempt_record), allocatable, intent(out) :: trace(:)
      type(planned_gramian), target :: eq
      type(solution) :: found
      real(dp), allocatable :: f(:, :)
      integer(place) :: at
      integer :: shifts(options%n)

      eq%discrete = options%discrete
      eq%embedded = options%embedded
      eq%symmetric = .true.
      at = 0
      call take(packed, at, options%n, options%n, eq%a)
      call take(packed, at, options%n, options%m, eq%input)
      if (options%has_e) call take(packed, at, options%n, options%n, eq%l)
      if (options%m == 0) eq%input = reshape([real(dp) ::], [options%n, 2], pad=[0.0_dp])
      call scale_with_factor(eq%linear_equation, eq%input, shifts)
      eq%goal = fine_goal
      ! A factor is kept unless its error, which is measured, is near the warning level.
      eq%enough = 9e-11_dp
      call solve_by_plan(gramian_plan, eq, size(shifts), found)
      trace = found%trace()
      call move_alloc(eq%f, f)
      error = found%error
      status = unstable
      if (stop_requested()) status = interrupted
      if (.not. error < 1 .or. status == interrupted) return

      if (eq%embedded) then
         associate (n => size(f, 2)/2)
            r = embedding(complex_triangular_factor(cmplx(f(:, :n), -f(:, n + 1:), dp) &
                                                    /sqrt(2.0_dp)))
         end associate
      else
         r = triangular_factor(f)
      end if
      call rescale(r, 0*shifts, shifts)
      status = merge(success, overflow, all_finite(r))
   end subroutine solve_gramian_factor

   !> Hammarling's factor, or an X to refine.
   subroutine start(eq, now)
      class(planned_gramian), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      integer :: finding
      logical :: ok

      if (now%start /= same_start) then
         call factor_equation(eq%linear_equation, now%solver, now%limbs, ok, huge(eq%goal))
         finding = unknown
         if (ok) finding = stability_of_a(eq%linear_equation)
         now%is_final = finding == refuted
         if (finding /= proved) now%status = unstable
         if (finding /= proved) return
      end if
      now%level = finest_level(size(eq%a, 1), now%limbs)
      if (now%start == hammarling_factor) then
         call by_hammarling(eq%linear_equation, eq%input, eq%last_f, now%x, now%error)
      else if (now%start /= same_start .or. eq%last_error >= loosest_error) then
         call start_at_zero(eq%linear_equation, now)
      else
         call bound_errors(eq%linear_equation, now%limbs, ok)
      end if
   end subroutine start

   !> A bound on the noise that is too large for the small singular values is of no use. The steps
   !> themselves then have to show that X has settled.
   subroutine correct(eq, d)
      class(planned_gramian), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: d(:, :, :)

      if (eq%noise > overestimate*fine_enough) eq%contraction = 1
      call eq%linear_equation%correct(d)
   end subroutine correct

   !> The error is that of F'F.
   subroutine certify(eq, now)
      class(planned_gramian), intent(inout), target :: eq
      type(candidate), intent(inout) :: now

      eq%last_error = now%error
      now%outcome = certified
      if (now%start == hammarling_factor) return
      if (.not. now%error < loosest_error) now%outcome = rejected
      if (now%outcome == rejected) return
      eq%last_f = cholesky_rows(now%x, max(now%error, fine_goal), eq%row_weight)
      now%gain_error = gain_goal*sqrt(now%error/fine_enough)
      associate (x => now%x(:, :, 1))
         now%error = now%error + eq%relative_size(times("TN", eq%last_f, eq%last_f) - x, x)
      end associate
   end subroutine certify

   subroutine keep(eq, now, is_kept)
      class(planned_gramian), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      logical, intent(out) :: is_kept

      is_kept = now%error < 1
      if (is_kept) call move_alloc(eq%last_f, eq%f)
   end subroutine keep

   !> Scales the equation and B, and sets C. The given factor is the scaled one times 2^shifts.
   subroutine scale_with_factor(eq, b, shifts)
      type(linear_equation), intent(inout) :: eq
      real(dp), intent(inout), allocatable :: b(:, :)
      integer, intent(out), contiguous :: shifts(:)
      real(dp), allocatable :: c(:, :, :)
      integer :: rows(size(shifts), 2), same(size(shifts)), time, b_size

      call scale_equation(eq, rows(:, 1), rows(:, 2), shifts, same, time)
      b_size = maxval(row_maxima(magnitude(b), spread(0, 1, size(b, 2))) - rows(:, 1))
      if (.not. is_something(b_size)) b_size = 0
      call rescale(b, -rows(:, 1) - b_size, spread(0, 1, size(b, 2)))
      shifts = shifts + b_size - time/2
      c = multifold_product("NT", widened(b, 2), widened(b, 1))
      eq%c = c(:, :, 1)
      eq%c_rest = c(:, :, 2)
      if (size(b, 2) > size(b, 1)) b = transposed(triangular_factor(transposed(b)))
   end subroutine scale_with_factor

   !> Whether the factored A is stable.
   integer function stability_of_a(eq) result(answer)
      type(linear_equation), intent(in) :: eq
      ! A margin of fewer roundings of the eigenvalue itself is none.
      real(dp), parameter :: roundings = 4

      answer = unknown
      select type (op => eq%op)
      class is (schur_operator)
         associate (form => op%forms(1), last_bits => epsilon(roundings)*abs(op%forms(1)%values))
            if (allocated(form%t)) return
            answer = stability_of(form, eq%discrete, errors=roundings*last_bits, s=form%s)
         end associate
      end select
   end function stability_of_a

   !> X is F'F with one correction, whose size is the error of F'F.
   subroutine by_hammarling(eq, b, f, x, error)
      type(linear_equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: b(:, :)
      real(dp), allocatable, intent(out) :: f(:, :), x(:, :, :)
      real(dp), intent(out) :: error
      real(dp), allocatable :: d(:, :, :)
      logical :: ok

      select type (op => eq%op)
      class is (schur_operator)
         f = gramian_rows(op%forms(1), b, eq%discrete)
      end select
      allocate (x(size(b, 1), size(b, 1), 2), d(size(b, 1), size(b, 1), 2), source=0.0_dp)
      call multiply_symmetric("TN", f, f, x(:, :, 1))
      call eq%residual(x, 1, d, ok)
      call eq%correct(d)
      error = eq%relative_size(d(:, :, 1), x(:, :, 1)) + rounding
      if (.not. error <= huge(error)) error = huge(error)
      call add_matrix(x, d)
   end subroutine by_hammarling

   !> The rounded Cholesky factor of the multifold X, which is semidefinite but for that relative
   !> error, both as it is and with its rows and columns times the `weights`. Raising the diagonal
   !> by as much keeps the pivots positive.
   function cholesky_rows(given, error, weights) result(f)
      real(dp), intent(in), contiguous :: given(:, :, :)
      real(dp), intent(in) :: error, weights(:)
      real(dp), allocatable :: f(:, :), x(:, :, :)
      real(dp) :: roots(size(weights))
      integer :: k

      x = widened(given, 2)
      roots = [(sqrt(abs(x(k, k, 1))), k=1, size(roots))]
      call factor_columns(x, size(roots)*error*min(maxval(roots), maxval(weights*roots) &
                                                   /max(weights, tiny(error)))**2)
      f = transposed(x(:, :, 1))
   end function cholesky_rows

   !> Overwrites the first columns of a twofold X with those of its lower Cholesky factor, after
   !> their pivots have been raised by the `increments`. Halving them puts the work in products.
   recursive subroutine factor_columns(x, increments)
      real(dp), intent(inout), contiguous :: x(:, :, :)
      real(dp), intent(in) :: increments(:)
      real(dp), allocatable :: early(:, :, :), late(:, :, :), beside(:, :, :)
      integer :: half

      half = size(x, 2)/2
      if (half == 0) then
         call divide_by_root(x, increments(1))
         return
      end if
      early = x(:, :half, :)
      call factor_columns(early, increments(:half))
      x(:, :half, :) = early
      early = x(half + 1:, :half, :)
      beside = early(:size(x, 2) - half, :, :)
      late = x(half + 1:, half + 1:, :)
      call add_product(late, -1, "NT", early, beside, finest_level(size(x, 1), 2))
      call factor_columns(late, increments(half + 1:))
      x(:half, half + 1:, :) = 0
      x(half + 1:, half + 1:, :) = late
   end subroutine factor_columns

   !> The same for one column: a step of Newton's for the pivot's root, and one for the quotient.
   subroutine divide_by_root(x, increment)
      real(dp), intent(inout), contiguous :: x(:, :, :)
      real(dp), intent(in) :: increment
      real(dp), allocatable :: root(:, :, :), defect(:, :, :)

      if (x(1, 1, 1) > 0) x(1, 1, 2) = x(1, 1, 2) + increment
      if (.not. x(1, 1, 1) + x(1, 1, 2) > increment/2) then
         x = 0
         return
      end if
      root = widened(sqrt(x(:1, :, 1) + x(:1, :, 2)), 2)
      defect = x(:1, :, :)
      call add_product(defect, -1, "NN", root, root, finest_level(1, 2))
      root(:, :, 2) = defect(:, :, 1)/(2*root(1, 1, 1))
      defect = x
      x(:, :, 1) = x(:, :, 1)/root(1, 1, 1)
      x(:, :, 2) = 0
      call add_product(defect, -1, "NN", x, root, finest_level(1, 2))
      call add_matrix(x, defect(:, :, 1)/root(1, 1, 1))
   end subroutine divide_by_root
end module gramian_factors
