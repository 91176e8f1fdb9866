!> The gains and the residual that belong to an X.
!>
!> With the weights added to each H, the gain makes [x; u]' H [x; u] stationary in u, and the
!> residual is that form along u = -Kx. In a game, each input makes the form of its owner
!> stationary.
module coupled_gains
   use coupled_problems, only: coupled_problem, mean_change
   use dense_dp, only: all_finite, mirror_upper, times
   use kinds, only: dp
   use multifold, only: add_matrix
   use multifold_inverse, only: invert_multifold
   use products, only: add_product, plain, set_product
   implicit none
   private
   public :: evaluate_coupled, gain_changes

   !> Each has the modes along its last index.
   type, public :: coupled_gain
      real(dp), allocatable :: k(:, :, :)
      !> Huu, with its limbs, and the inverse of the matrix that K is solved with.
      real(dp), allocatable :: curvature(:, :, :, :), inverse(:, :, :)
      !> Hux - Huu K, which is zero but in the rows of other players.
      real(dp), allocatable :: slope(:, :, :)
   end type coupled_gain

contains

   !> Not `ok` if a gain cannot be solved for.
   subroutine evaluate_coupled(problem, x, level, gain, residual, ok)
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      type(coupled_gain), intent(out) :: gain
      real(dp), intent(out), contiguous :: residual(:, :, :)
      logical, intent(out) :: ok
      real(dp), allocatable :: h(:, :, :), rows(:, :, :), inverse(:, :, :), k(:, :, :)
      real(dp), allocatable :: left(:, :, :), right(:, :, :), own(:, :, :)
      integer :: n, m, i, limb

      n = problem%n
      m = problem%m
      h = mean_change(problem, x, level)
      if (allocated(problem%exact_w) .and. level /= plain) then
         call add_matrix(h, problem%exact_w)
      else
         call add_matrix(h, reshape(problem%w, shape(h(:, :, 1))))
      end if
      allocate (gain%k(m, n, problem%modes), gain%inverse(m, m, problem%modes), &
                gain%slope(m, n, problem%modes), gain%curvature(m, m, size(x, 3), problem%modes))
      allocate (k(m, n, size(x, 3)))
      ok = all_finite(h(:, :, 1))
      do i = 1, problem%modes
         rows = input_rows(problem, h, i)
         inverse = rows(:, n + 1:, :)
         if (ok .and. m > 0) call invert_multifold(inverse, ok)
         if (.not. ok) return
         right = rows(:, :n, :)
         if (m > 0) call set_product(k, "NN", inverse, right, level)
         left = h(:, (n + m)*(i - 1) + 1:(n + m)*i - m, :)
         right = h(:, (n + m)*i - m + 1:(n + m)*i, :)
         gain%curvature(:, :, :, i) = right(n + 1:, :, :)
         call add_product(left, -1, "NN", right, k, level)
         own = left(:n, :, :)
         right = left(n + 1:, :, :)
         call add_product(own, -1, "TN", k, right, level)
         do limb = 1, size(x, 3)
            call mirror_upper(own(:, :, limb))
         end do
         residual(:, n*(i - 1) + 1:n*i, :) = own
         gain%k(:, :, i) = k(:, :, 1)
         gain%inverse(:, :, i) = inverse(:, :, 1)
         gain%slope(:, :, i) = right(:, :, 1)
      end do
   end subroutine evaluate_coupled

   !> How each gain moves, to first order, if X moves by D.
   function gain_changes(problem, gain, d) result(changes)
      type(coupled_problem), intent(in) :: problem
      type(coupled_gain), intent(in) :: gain
      real(dp), intent(in), contiguous :: d(:, :, :)
      real(dp), allocatable :: changes(:, :, :), h(:, :, :), rows(:, :, :)
      integer :: i

      h = mean_change(problem, d(:, :, :1), plain)
      allocate (changes, mold=gain%k)
      do i = 1, merge(problem%modes, 0, problem%m > 0)
         rows = input_rows(problem, h, i)
         changes(:, :, i) = times("NN", gain%inverse(:, :, i), rows(:, :problem%n, 1) &
                                  - times("NN", rows(:, problem%n + 1:, 1), gain%k(:, :, i)))
      end do
   end function gain_changes

   !> [Hux Huu] of mode i, or in a game each row from the H of its owner.
   function input_rows(problem, h, i) result(rows)
      type(coupled_problem), intent(in) :: problem
      real(dp), intent(in), contiguous :: h(:, :, :)
      integer, intent(in) :: i
      real(dp), allocatable :: rows(:, :, :)
      integer :: j, own

      allocate (rows(problem%m, size(h, 1), size(h, 3)))
      own = i
      do j = 1, problem%m
         if (allocated(problem%owner)) own = problem%owner(j)
         rows(j, :, :) = h(problem%n + j, size(h, 1)*(own - 1) + 1:size(h, 1)*own, :)
      end do
   end function input_rows
end module coupled_gains
