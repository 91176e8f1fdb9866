!> Balancing on binary exponents alone, which cannot overflow whatever the data.
module magnitudes
   use, intrinsic :: iso_fortran_env, only: int64
   use kinds, only: dp
   implicit none
   private
   public :: magnitude, is_something, power_of_two, row_maxima, symmetric_bound, equilibrate
   public :: balance_states

   !> The magnitude of zero.
   integer, parameter, public :: nothing = -2**24

contains

   !> floor(log2 |x|), or `nothing`.
   elemental integer function magnitude(x)
      real(dp), intent(in) :: x

      magnitude = merge(nothing, int(ibits(transfer(x, 0_int64), 52, 11)) - 1023, x == 0)
   end function magnitude

   !> False for `nothing`, also after it has been shifted or halved.
   elemental logical function is_something(size_of)
      integer, intent(in) :: size_of

      is_something = size_of > nothing/16
   end function is_something

   !> 2**power, for |power| < 1023.
   elemental real(dp) function power_of_two(power)
      integer, intent(in) :: power

      power_of_two = transfer(ishft(int(power + 1023, int64), 52), 1.0_dp)
   end function power_of_two

   !> The largest sizes(i, j) + shifts(j) in each row.
   pure function row_maxima(sizes, shifts) result(largest)
      integer, intent(in) :: sizes(:, :), shifts(:)
      integer :: largest(size(sizes, 1)), j

      largest = nothing
      do j = 1, size(sizes, 2)
         largest = max(largest, sizes(:, j) + shifts(j))
      end do
   end function row_maxima

   !> A tight b with |A(i, j)| of magnitude at most about b(i) + b(j), for a symmetric A.
   pure subroutine symmetric_bound(a, b)
      real(dp), intent(in), contiguous :: a(:, :)
      integer, intent(out) :: b(:)
      integer :: i, j, entry

      do i = 1, size(b)
         b(i) = shifta(magnitude(a(i, i)) + 1, 1)
      end do
      do j = 2, size(b)
         do i = 1, j - 1
            entry = magnitude(a(i, j))
            if (entry <= b(i) + b(j) + 1 .or. a(i, j) == 0) cycle
            if (is_something(b(i)) .eqv. is_something(b(j))) then
               b([i, j]) = b([i, j]) + (entry - b(i) - b(j) + 1)/2
            else if (is_something(b(i))) then
               b(j) = entry - b(i)
            else
               b(i) = entry - b(j)
            end if
         end do
      end do
   end subroutine symmetric_bound

   !> Shifts that bring the largest sizes(i, j) - row(i) + column(j) of every row and every column
   !> to zero. Matching means first makes the result independent of the scaling that was given.
   pure subroutine equilibrate(sizes, row, column)
      integer, intent(in) :: sizes(:, :)
      integer, intent(out) :: row(:), column(:)
      integer, parameter :: sweeps = 8
      logical :: filled(size(sizes, 1), size(sizes, 2))
      integer :: sweep, j

      filled = is_something(sizes)
      column = 0
      do sweep = 1, sweeps
         row = 0
         do j = 1, size(column)
            where (filled(:, j)) row = row + sizes(:, j) + column(j)
         end do
         row = row/max(1, count(filled, dim=2))
         do j = 1, size(column)
            column(j) = sum(row - sizes(:, j), mask=filled(:, j))/max(1, count(filled(:, j)))
         end do
      end do
      row = row_maxima(sizes, column)
      where (.not. is_something(row)) row = 0
      do j = 1, size(column)
         column(j) = merge(-maxval(sizes(:, j) - row), 0, any(filled(:, j)))
      end do
   end subroutine equilibrate

   !> Osborne's iteration on the Hamiltonian [A, -gg'; -qq', -A'], by the symplectic similarity
   !> diag(2^d, 2^-d). All arguments are magnitudes; `a_size` is that of the balanced A.
   pure subroutine balance_states(a, g, q, d, a_size)
      integer, intent(in), contiguous :: a(:, :), g(:), q(:)
      integer, intent(out), contiguous :: d(:)
      integer, intent(out) :: a_size
      integer, parameter :: max_sweeps = 100
      integer :: sweep, i, j, row, column, g_size, q_size
      logical :: settled

      d = 0
      a_size = 0
      do sweep = 1, max_sweeps
         if (sweep > 1 .or. .not. (any(is_something(g)) .and. any(is_something(q)))) then
            a_size = size_after(a, d)
         end if
         d = d + common_shift(a_size, maxval(g - d), maxval(q + d), lift=.false.)
         g_size = maxval(g - d)
         q_size = maxval(q + d)
         settled = .true.
         do i = 1, size(d)
            row = g(i) + g_size
            column = q(i) + q_size
            ! The diagonal takes part, so couplings that are small beside it are left alone.
            do j = 1, size(d)
               row = max(row, a(i, j) + d(j))
               column = max(column, a(j, i) - d(j))
            end do
            if (.not. (is_something(row) .and. is_something(column))) cycle
            if (abs(row - column - 2*d(i)) <= 2) cycle
            d(i) = d(i) + (row - column - 2*d(i))/2
            settled = .false.
         end do
         if (settled) exit
      end do
      a_size = size_after(a, d)
      d = d + common_shift(a_size, maxval(g - d), maxval(q + d), lift=.true.)
   end subroutine balance_states

   pure integer function size_after(a, d)
      integer, intent(in), contiguous :: a(:, :), d(:)
      integer :: j

      size_after = nothing
      do j = 1, size(d)
         size_after = max(size_after, maxval(a(:, j) - d) + d(j))
      end do
   end function size_after

   !> The shift of every state that makes G and Q equal, or the only one of them equal to A.
   !>
   !> When both are tiny, X is near A/G for unstable modes and near Q/A for stable ones. Newton's
   !> method recovers from an X that is lost in rounding, not from one that is too large to find,
   !> so `lift` keeps G within sight of A as long as Q stays clear of underflow.
   pure integer function common_shift(a_size, g_size, q_size, lift) result(shift)
      integer, intent(in) :: a_size, g_size, q_size
      logical, intent(in) :: lift
      integer :: root

      root = merge(a_size/2, 0, is_something(a_size))
      shift = 0
      if (is_something(g_size) .and. is_something(q_size)) then
         shift = (g_size - q_size)/2
         if (lift .and. is_something(a_size)) then
            shift = min(shift, max(g_size - (root - 13), root - 300 - q_size))
         end if
      else if (is_something(g_size)) then
         shift = g_size - root
      else if (is_something(q_size)) then
         shift = root - q_size
      end if
   end function common_shift
end module magnitudes
