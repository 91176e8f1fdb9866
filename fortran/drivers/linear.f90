!> The driver for the linear equations of operators.f90: scale, factor, refine.
module linear
   use attempts, only: attempt, attempt_log, attempt_record
   use balancing, only: balance_pencil
   use dense_dp, only: all_finite
   use equations, only: candidate
   use interrupts, only: stop_requested
   use kinds, only: dp
   use linear_equations, only: linear_equation
   use linear_solution, only: factor_equation, start_at_zero
   use magnitudes, only: is_something, magnitude, row_maxima
   use packed_rows, only: place, take, take_transposed
   use plans, only: linear_plan
   use requests, only: request
   use rescaling, only: norm_weights, rescale
   use solving, only: solution, solve_by_plan
   use tuning, only: centred_smith_from, hessenberg_schur_up_to, modal_entries
   use vocabulary, only: breakdown, certified, interrupted, overflow, singular_operator, &
                         smith_solver, success, sylvester_equation
   implicit none
   private
   public :: unpack_equation, solve_linear, scale_equation

   !> The `algorithm` of a request. It is for tests and benchmarks, which compare the two.
   integer, parameter :: by_size = 0, by_hessenberg = 2

   type, public, extends(linear_equation) :: planned_linear
      integer :: algorithm = by_size
   contains
      procedure :: suits, start
   end type planned_linear

contains

   !> `packed` has A, B, C, L and M, with the B and M that multiply X as they stand.
   subroutine unpack_equation(packed, options, eq)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      type(planned_linear), intent(out) :: eq
      integer(place) :: at

      eq%discrete = options%discrete
      eq%symmetric = options%equation /= sylvester_equation
      eq%embedded = options%embedded
      eq%algorithm = options%algorithm
      at = 0
      call take(packed, at, options%n, options%n, eq%a)
      if (.not. eq%symmetric) call take_transposed(packed, at, options%m, options%m, eq%b)
      call take(packed, at, options%n, options%m, eq%c)
      if (options%has_l) call take(packed, at, options%n, options%n, eq%l)
      if (options%has_m) call take_transposed(packed, at, options%m, options%m, eq%m)
      if (options%negates_c) eq%c = -eq%c
      if (eq%symmetric) eq%symmetric = all(eq%c == transpose(eq%c))
   end subroutine unpack_equation

   !> Solves op(X) + C = 0, and estimates the relative error of X.
   subroutine solve_linear(packed, options, x, error, status, trace)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      real(dp), allocatable, intent(out) :: x(:, :)
      real(dp), intent(out) :: error
      integer, intent(out) :: status
      type(attempt_record), allocatable, intent(out) :: trace(:)
      type(planned_linear), target :: eq
      type(solution) :: found
      integer :: left(options%n), left_row(options%n), right(options%m), right_row(options%m)
      integer :: time, c_size
      logical :: is_zero

      call unpack_equation(packed, options, eq)
      call scale_equation(eq, left_row, right_row, left, right, time)
      c_size = maxval(row_maxima(magnitude(eq%c), -right_row) - left_row)
      if (.not. is_something(c_size)) c_size = 0
      call rescale(eq%c, -left_row - c_size, -right_row)
      call solve_by_plan(linear_plan, eq, maxval(shape(eq%c)), found)
      trace = found%trace()
      error = found%error
      status = merge(success, singular_operator, found%verdict == certified)
      if (stop_requested()) status = interrupted
      if (status /= success) return
      x = found%x(:, :, 1)
      is_zero = all(x == 0)
      call rescale(x, left + c_size - time, right)
      if (.not. all_finite(x)) status = overflow
      ! Subnormal entries have fewer digits.
      if (.not. is_zero) error = error + tiny(x)/max(maxval(abs(x))/epsilon(x), tiny(x))
   end subroutine solve_linear

   !> `if_solver_pays`: without L and M, Smith's method serves Lyapunov equations, and
   !> Hessenberg-Schur real Sylvester equations.
   logical function suits(eq, row, so_far)
      class(planned_linear), intent(in) :: eq
      type(attempt), intent(in) :: row
      class(attempt_log), intent(in) :: so_far

      suits = .not. (allocated(eq%l) .or. allocated(eq%m)) .and. &
              (allocated(eq%b) .neqv. row%solver == smith_solver)
      if (suits .and. row%solver == smith_solver .and. size(eq%a, 1) >= centred_smith_from) then
         suits = count(eq%a /= 0) > modal_entries*size(eq%a, 1)
      end if
      if (row%solver == smith_solver) return
      suits = suits .and. .not. eq%embedded
      suits = suits .and. merge(minval(shape(eq%c)) <= hessenberg_schur_up_to, &
                                eq%algorithm == by_hessenberg, eq%algorithm == by_size)
   end function suits

   subroutine start(eq, now)
      class(planned_linear), intent(inout), target :: eq
      type(candidate), intent(inout) :: now
      logical :: ok

      call factor_equation(eq%linear_equation, now%solver, now%limbs, ok)
      now%status = breakdown
      if (ok) call start_at_zero(eq%linear_equation, now)
   end subroutine start

   !> Balances both pencils and brings the operator to order one. The scaled X, for the right-hand
   !> side 2^-left_row C 2^-right_row, is 2^(time - left) times the given one times 2^-right.
   subroutine scale_equation(eq, left_row, right_row, left, right, time)
      class(linear_equation), intent(inout) :: eq
      integer, intent(out), contiguous :: left_row(:), right_row(:), left(:), right(:)
      integer, intent(out) :: time
      integer :: a_size, b_size

      call balance_side(eq, eq%a, eq%l, left_row, left, a_size)
      if (allocated(eq%b)) then
         call balance_side(eq, eq%b, eq%m, right_row, right, b_size)
      else
         right_row = left_row
         right = left
         b_size = a_size
      end if
      time = 2*(max(a_size, b_size)/2)
      if (eq%discrete .or. .not. is_something(time)) time = 0
      call rescale(eq%a, -left_row - time, left)
      if (allocated(eq%l)) call rescale(eq%l, -left_row, left)
      if (allocated(eq%b)) call rescale(eq%b, -right_row - time, right)
      if (allocated(eq%m)) call rescale(eq%m, -right_row, right)
      call norm_weights(-left, eq%row_weight)
      call norm_weights(-right, eq%column_weight)
   end subroutine scale_equation

   !> The real and imaginary parts of an embedded state are scaled alike.
   subroutine balance_side(eq, a, e, row, column, a_size)
      class(linear_equation), intent(in) :: eq
      real(dp), intent(in) :: a(:, :)
      real(dp), intent(in), optional :: e(:, :)
      integer, intent(out), contiguous :: row(:), column(:)
      integer, intent(out) :: a_size
      real(dp), allocatable :: e_moduli(:, :)
      logical :: is_stein

      is_stein = eq%discrete .and. .not. allocated(eq%b)
      if (.not. eq%embedded) then
         call balance_pencil(a, e, is_stein, row, column, a_size)
         return
      end if
      associate (n => size(a, 1)/2)
         if (present(e)) e_moduli = max(abs(e(:n, :n)), abs(e(n + 1:, :n)))
         call balance_pencil(max(abs(a(:n, :n)), abs(a(n + 1:, :n))), e_moduli, is_stein, row(:n), &
                             column(:n), a_size)
         row(n + 1:) = row(:n)
         column(n + 1:) = column(:n)
      end associate
   end subroutine balance_side
end module linear
