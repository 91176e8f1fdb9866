!> The test of definiteness. It answers proved, refuted or unknown.
module definiteness
   use dense_dp, only: all_finite, frobenius, identity
   use factorizations, only: has_dominant_diagonal, solve_from_the_right, take_cholesky_factor
   use inverse_dp, only: invert
   use kinds, only: dp
   use lapack, only: dpotrf
   use multifold, only: add_matrix, widened
   use products, only: multifold_product
   use vocabulary, only: proved, refuted, unknown
   implicit none
   private
   public :: definiteness_of, is_semidefinite, negative_direction

contains

   !> Whether the symmetric multifold W is positive definite, when diagonal entry i may be off by
   !> `errors(i)`, or else by nothing.
   integer function definiteness_of(w, errors) result(answer)
      real(dp), intent(in), contiguous :: w(:, :, :)
      real(dp), intent(in), optional :: errors(:)

      answer = unknown
      if (present(errors)) then
         if (factorizes(shifted(-errors), size(w, 3))) then
            answer = proved
         else if (all_finite(w(:, :, 1)) .and. all(errors <= huge(w))) then
            if (.not. factorizes(shifted(errors), size(w, 3))) answer = refuted
         end if
      else if (factorizes(w, size(w, 3))) then
         answer = proved
      else if (all_finite(w(:, :, 1))) then
         answer = refuted
      end if

   contains

      function shifted(diagonal)
         real(dp), intent(in) :: diagonal(:)
         real(dp), allocatable :: shifted(:, :, :)

         shifted = w
         call add_matrix(shifted, spread(diagonal, 1, size(w, 1))*identity(size(w, 1)))
      end function shifted
   end function definiteness_of

   !> Whether the symmetric A has no eigenvalue below -tolerance times its norm. By default that
   !> allows for rounding errors.
   logical function is_semidefinite(a, tolerance) result(is)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), intent(in), optional :: tolerance
      real(dp) :: norm, share

      norm = frobenius(a)
      share = 1000*size(a, 1)*epsilon(norm)
      if (present(tolerance)) share = tolerance
      is = norm == 0
      if (is .or. .not. norm <= huge(norm)) return
      is = definiteness_of(widened(a/norm + share*identity(size(a, 1)), 1)) == proved
   end function is_semidefinite

   !> A v with v'Av < 0 even if each diagonal entry grows by the `share` of itself, or no entries.
   !> By default that allows for rounding errors. The answer does not depend on the units.
   function negative_direction(a, share) result(v)
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), intent(in), optional :: share
      real(dp), allocatable :: v(:), raised(:, :), factor(:, :), row(:, :)
      real(dp) :: growth
      integer :: m, i, pivot
      logical :: ok

      m = size(a, 1)
      allocate (v(0))
      growth = 1e-12_dp*m
      if (present(share)) growth = share
      raised = a
      do i = 1, m
         raised(i, i) = a(i, i) + max(growth*abs(a(i, i)), tiny(a))
      end do
      if (has_dominant_diagonal(raised) .or. .not. all_finite(raised)) return
      factor = raised
      call dpotrf("U", m, factor, m, pivot)
      if (pivot == 0) return
      ! The pivot that failed is the least v'Av of any v that ends there with a one.
      factor = raised(:pivot - 1, :pivot - 1)
      row = raised(pivot:pivot, :pivot - 1)
      call solve_from_the_right(factor, row, ok)
      v = [-row, 1.0_dp, spread(0.0_dp, 1, m - pivot)]
   end function negative_direction

   !> Whether W has a Cholesky factor. Where rounding hides that, the factor of a slightly larger
   !> matrix gives a basis in which W is better conditioned, for each of the `rounds` but the last.
   recursive logical function factorizes(w, rounds) result(does)
      real(dp), intent(in), contiguous :: w(:, :, :)
      integer, intent(in) :: rounds
      real(dp), allocatable :: factor(:, :)
      integer :: m, i

      m = size(w, 1)
      ! Mostly the diagonal dominates, which is quicker to see.
      does = .true.
      do i = 1, m
         does = does .and. w(i, i, 1) > sum(abs(w(:, i, 1))) - w(i, i, 1)
      end do
      if (does) return
      factor = w(:, :, 1)
      do i = 1, merge(m, 0, rounds > 1)
         factor(i, i) = (1 + 4*m*epsilon(w))*factor(i, i)
      end do
      call take_cholesky_factor(factor, does)
      if (rounds == 1 .or. .not. does) return
      call invert(factor, does)
      if (does) does = factorizes(multifold_product("TN", widened(factor, 1), &
                                  multifold_product("NN", w, widened(factor, 1))), rounds - 1)
   end function factorizes
end module definiteness
