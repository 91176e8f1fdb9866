!> EXCHNG: exchanges adjacent diagonal blocks of a real Schur form (Stewart, 1976).
module eispack_exchange
   use dense_dp, only: identity
   use eispack_decomp, only: decomp, solve
   use eispack_qr_step, only: block_eigenvalues, qrstep, rotate, shifted_column
   use eispack_reflectors, only: make_reflector, reflect_columns, reflect_rows
   use kinds, only: dp
   use vocabulary, only: exchange_failed, success
   implicit none
   private
   public :: exchng

contains

   !> Exchanges the block of order `upper` at row k of T with the one of order `lower` after it,
   !> and accumulates the similarity in V. On `exchange_failed` nothing has changed.
   pure subroutine exchng(t, v, k, upper, lower, status)
      real(dp), intent(inout), contiguous :: t(:, :), v(:, :)
      integer, intent(in) :: k, upper, lower
      integer, intent(out) :: status
      real(dp), dimension(upper + lower, upper + lower) :: given, pair, q
      real(dp) :: first, second
      integer :: last, power
      logical :: done

      status = success
      last = k + upper + lower - 1
      if (upper + lower == 2) then
         first = t(k, k)
         second = t(last, last)
         if (first == second) return
         call rotate(t, v, k, [t(k, last), second - first])
         t(k, k) = second
         t(last, last) = first
         return
      end if

      power = exponent(maxval(abs(t(k:last, k:last))))
      given = scale(t(k:last, k:last), -power)
      call exchange_by_shifts(given, upper, lower, pair, q, done)
      if (.not. done) call exchange_directly(given, upper, lower, pair, q, done)
      if (.not. done) then
         status = exchange_failed
         return
      end if
      t(k:last, k:last) = scale(pair, power)
      t(k:last, last + 1:) = matmul(transpose(q), t(k:last, last + 1:))
      t(:k - 1, k:last) = matmul(t(:k - 1, k:last), q)
      v(:, k:last) = matmul(v(:, k:last), q)
   end subroutine exchng

   !> Stewart's way: an arbitrary QR step couples the blocks, and steps shifted by the eigenvalues
   !> of the upper one then deflate it at the bottom. pair = Q' given Q.
   pure subroutine exchange_by_shifts(given, upper, lower, pair, q, done)
      real(dp), intent(in) :: given(:, :)
      integer, intent(in) :: upper, lower
      real(dp), intent(out) :: pair(:, :), q(:, :)
      logical, intent(out) :: done
      integer, parameter :: max_steps = 30
      real(dp) :: shifts(2, 2)
      integer :: step

      pair = given
      q = identity(upper + lower)
      shifts = given(:2, :2)
      if (upper == 1) shifts = reshape([given(1, 1), 0.0_dp, 0.0_dp, given(1, 1)], [2, 2])
      call qrstep(pair, q, 1, upper + lower, [1.0_dp, 1.0_dp, 1.0_dp])
      do step = 1, max_steps
         call qrstep(pair, q, 1, upper + lower, shifted_column(pair(:3, :2), shifts))
         done = abs(pair(lower + 1, lower)) <= epsilon(pair)
         if (done) exit
      end do
      pair(lower + 1, lower) = 0
      done = done .and. traded_places(given, pair, upper, lower)
   end subroutine exchange_by_shifts

   !> Shifts cannot part blocks with close eigenvalues. Bai and Demmel (1993) instead solve
   !> T11 Y - Y T22 = T12, and rotate the invariant subspace [-Y; I] to the front.
   pure subroutine exchange_directly(given, upper, lower, pair, q, done)
      real(dp), intent(in) :: given(:, :)
      integer, intent(in) :: upper, lower
      real(dp), intent(out) :: pair(:, :), q(:, :)
      logical, intent(out) :: done
      real(dp) :: system(upper*lower, upper*lower), y(upper*lower, 1), basis(upper + lower, lower)
      real(dp) :: condition, tau, image
      integer :: pivots(upper*lower), i, j, l

      system = 0
      do j = 0, lower - 1
         system(j*upper + 1:(j + 1)*upper, j*upper + 1:(j + 1)*upper) = given(:upper, :upper)
         do l = 0, lower - 1
            do i = 1, upper
               system(j*upper + i, l*upper + i) = system(j*upper + i, l*upper + i) &
                                                  - given(upper + 1 + l, upper + 1 + j)
            end do
         end do
      end do
      call decomp(system, pivots, condition)
      do i = 1, size(pivots)
         if (system(i, i) == 0) system(i, i) = epsilon(system)
      end do
      y = reshape(given(:upper, upper + 1:), shape(y))
      call solve(system, pivots, y)
      basis = 0
      basis(:upper, :) = -reshape(y, [upper, lower])
      do j = 1, lower
         basis(upper + j, j) = 1
      end do

      pair = given
      q = identity(upper + lower)
      do j = 1, lower
         call make_reflector(size(basis, 1) - j + 1, basis(j:, j), tau, image)
         call reflect_rows(basis(j:, j), tau, basis(j:, j + 1:))
         call reflect_rows(basis(j:, j), tau, pair(j:, :))
         call reflect_columns(basis(j:, j), tau, pair(:, j:))
         call reflect_columns(basis(j:, j), tau, q(:, j:))
      end do
      done = all(abs(pair(lower + 1:, :lower)) <= 20*epsilon(pair))
      pair(lower + 1:, :lower) = 0
   end subroutine exchange_directly

   !> Whether the new leading block has the eigenvalues of the old trailing one.
   pure logical function traded_places(given, pair, upper, lower)
      real(dp), intent(in) :: given(:, :), pair(:, :)
      integer, intent(in) :: upper, lower
      complex(dp) :: left(upper), wanted(lower), arrived(lower)

      left = block_eigenvalues(given(:upper, :upper))
      wanted = block_eigenvalues(given(upper + 1:, upper + 1:))
      arrived = block_eigenvalues(pair(:lower, :lower))
      traded_places = all(abs(arrived - wanted) <= sqrt(epsilon(pair))*abs(left(1) - wanted(1)))
   end function traded_places
end module eispack_exchange
