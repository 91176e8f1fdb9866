!> The way through for the linear equations of operators.f90: scale, factor, refine.
module linear
   use dense_dp, only: all_finite
   use hammarling, only: gramian_factor
   use hessenberg_schur, only: hessenberg_operator, hessenberg_schur_pays
   use interrupts, only: stop_requested
   use kinds, only: dp, qp
   use linear_equation_dp, only: linear_equation
   use linear_equation_qp, only: wide_equation => linear_equation
   use linear_solution_dp, only: factor_by_schur, solve_factored
   use linear_solution_qp, only: wide_factor => factor_by_schur, wide_solve => solve_factored
   use magnitudes, only: is_something, magnitude, row_maxima
   use mixed_precision, only: mixed_from, mixed_operator
   use outcomes, only: rounding
   use requests, only: last_resort_order
   use rescale_dp, only: norm_weights, rescale
   use scaling, only: choose_pencil_units
   use statuses, only: interrupted, overflow, singular_operator, success
   implicit none
   private
   public :: solve_linear, solve_gramian_factor

   integer, parameter, public :: by_size = 0, by_schur = 1, by_hessenberg = 2

contains

   !> `eq` holds the data as given, and is scaled in place. `algorithm` is for the benchmark.
   subroutine solve_linear(eq, embedded, algorithm, x, error, status)
      type(linear_equation), intent(inout) :: eq
      logical, intent(in) :: embedded
      integer, intent(in) :: algorithm
      real(dp), allocatable, intent(out) :: x(:, :)
      real(dp), intent(out) :: error
      integer, intent(out) :: status
      type(hessenberg_operator), allocatable :: hessenberg
      type(mixed_operator), allocatable :: mixed
      integer :: left(size(eq%c, 1)), right(size(eq%c, 2)), twist, first_twist
      logical :: ok, is_zero

      call scale_equation(eq, embedded, left, right)
      error = huge(error)
      first_twist = 0
      if (allocated(eq%b) .and. .not. (allocated(eq%l) .or. allocated(eq%m))) then
         ok = hessenberg_schur_pays(size(left), size(right))
         if (merge(ok, algorithm == by_hessenberg, algorithm == by_size)) then
            allocate (hessenberg)
            call hessenberg%factor(eq%discrete, eq%a, eq%b, ok)
            call move_alloc(hessenberg, eq%op)
            if (ok) call try_in_double()
         end if
      end if
      if (size(left) >= mixed_from .and. .not. (allocated(eq%b) .or. allocated(eq%l))) then
         allocate (mixed)
         call mixed%factor(eq%discrete, eq%a, ok=ok)
         call move_alloc(mixed, eq%op)
         if (ok) call try_in_double()
         first_twist = 1
      end if
      do twist = first_twist, merge(1, 0, embedded)
         if (error <= rounding .or. stop_requested()) exit
         call factor_by_schur(eq, twist == 1, ok)
         if (ok) call try_in_double()
      end do
      do twist = 0, merge(1, 0, embedded)
         if (error <= rounding .or. stop_requested()) exit
         if (maxval(shape(eq%c)) <= merge(2, 1, embedded)*last_resort_order) call try_in_real128()
      end do

      status = merge(success, singular_operator, error < 1e-3_dp)
      if (stop_requested()) status = interrupted
      if (status /= success) return
      is_zero = all(x == 0)
      call rescale(x, left, right)
      if (.not. all_finite(x)) status = overflow
      error = error + rounding
      if (.not. is_zero) error = error + tiny(x)/max(maxval(abs(x))/epsilon(x), tiny(x))

   contains

      subroutine try_in_double()
         real(dp), allocatable :: candidate(:, :)
         real(dp) :: its_error

         call solve_factored(eq, embedded, candidate, its_error)
         if (.not. its_error < error) return
         call move_alloc(candidate, x)
         error = its_error
      end subroutine try_in_double

      subroutine try_in_real128()
         type(wide_equation) :: wide
         real(qp), allocatable :: candidate(:, :)
         real(qp) :: its_error

         wide%discrete = eq%discrete
         wide%symmetric = eq%symmetric
         wide%max_steps = 10
         wide%row_weight = real(eq%row_weight, qp)
         wide%column_weight = real(eq%column_weight, qp)
         wide%a = real(eq%a, qp)
         wide%c = real(eq%c, qp)
         if (allocated(eq%l)) wide%l = real(eq%l, qp)
         if (allocated(eq%b)) wide%b = real(eq%b, qp)
         if (allocated(eq%m)) wide%m = real(eq%m, qp)
         call wide_factor(wide, twist == 1, ok)
         if (.not. ok) return
         call wide_solve(wide, embedded, candidate, its_error)
         if (.not. its_error < error) return
         x = real(candidate, dp)
         error = real(its_error, dp)
      end subroutine try_in_real128
   end subroutine solve_linear

   !> Balances both pencils and brings the operator and C to order one.
   !> The given X is 2^left times the scaled one times 2^right.
   subroutine scale_equation(eq, embedded, left, right)
      type(linear_equation), intent(inout) :: eq
      logical, intent(in) :: embedded
      integer, intent(out), contiguous :: left(:), right(:)
      integer :: left_row(size(left)), right_row(size(right)), a_size, b_size, time, c_size

      call pencil_units(eq%a, eq%l, embedded, left_row, left, a_size)
      if (allocated(eq%b)) then
         call pencil_units(eq%b, eq%m, embedded, right_row, right, b_size)
      else
         right_row = left_row
         right = left
         b_size = a_size
      end if
      time = max(a_size, b_size)
      if (eq%discrete .or. .not. is_something(time)) time = 0
      call rescale(eq%a, -left_row - time, left)
      if (allocated(eq%l)) call rescale(eq%l, -left_row, left)
      if (allocated(eq%b)) call rescale(eq%b, -right_row - time, right)
      if (allocated(eq%m)) call rescale(eq%m, -right_row, right)
      c_size = maxval(row_maxima(magnitude(eq%c), -right_row) - left_row)
      if (.not. is_something(c_size)) c_size = 0
      call rescale(eq%c, -left_row - c_size, -right_row)
      left = left + c_size - time
      call norm_weights(-left, eq%row_weight)
      call norm_weights(-right, eq%column_weight)
   end subroutine scale_equation

   !> The real and imaginary parts of an embedded state share their unit.
   subroutine pencil_units(a, e, embedded, row, column, a_size)
      real(dp), intent(in) :: a(:, :)
      real(dp), intent(in), optional :: e(:, :)
      logical, intent(in) :: embedded
      integer, intent(out), contiguous :: row(:), column(:)
      integer, intent(out) :: a_size
      real(dp), allocatable :: e_moduli(:, :)

      if (.not. embedded) then
         call choose_pencil_units(a, e, row, column, a_size)
         return
      end if
      associate (n => size(a, 1)/2)
         if (present(e)) e_moduli = max(abs(e(:n, :n)), abs(e(n + 1:, :n)))
         call choose_pencil_units(max(abs(a(:n, :n)), abs(a(n + 1:, :n))), e_moduli, row(:n), &
                                  column(:n), a_size)
         row(n + 1:) = row(:n)
         column(n + 1:) = column(:n)
      end associate
   end subroutine pencil_units

   !> `gramian_factor` in balanced units.
   subroutine solve_gramian_factor(a, e, b, discrete, real_data, r, status)
      complex(dp), intent(inout), allocatable :: a(:, :), e(:, :), b(:, :)
      logical, intent(in) :: discrete, real_data
      complex(dp), intent(out), contiguous :: r(:, :)
      integer, intent(out) :: status
      real(dp), allocatable :: e_moduli(:, :)
      integer :: row(size(a, 1)), column(size(a, 1)), time, b_size

      if (allocated(e)) e_moduli = abs(e)
      call choose_pencil_units(abs(a), e_moduli, row, column, time)
      time = merge(0, time/2, discrete .or. .not. is_something(time))
      b_size = maxval(row_maxima(magnitude(abs(b)), spread(0, 1, size(b, 2))) - row)
      if (.not. is_something(b_size)) b_size = 0
      call shift(a, -row - 2*time, column)
      if (allocated(e)) call shift(e, -row, column)
      call shift(b, -row, spread(-b_size, 1, size(b, 2)))
      call gramian_factor(a, e, b, discrete, real_data, r, status)
      if (status /= success) return
      call shift(r, spread(b_size - time, 1, size(row)), column)
      if (.not. all_finite(abs(r))) status = overflow

   contains

      subroutine shift(z, rows, columns)
         complex(dp), intent(inout) :: z(:, :)
         integer, intent(in) :: rows(:), columns(:)
         integer :: j

         do j = 1, size(z, 2)
            z(:, j) = cmplx(scale(real(z(:, j), dp), rows + columns(j)), &
                            scale(aimag(z(:, j)), rows + columns(j)), dp)
         end do
      end subroutine shift
   end subroutine solve_gramian_factor
end module linear
