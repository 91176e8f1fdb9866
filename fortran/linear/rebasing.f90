!> Bartels-Stewart beyond double precision.
!>
!> An operator that is too ill-conditioned for double precision is mostly so in its basis. The
!> vectors of a rounded Schur form are a better one, if the matrix is taken there without rounding:
!> it is then triangular but for the errors of that form, balancing can act on it, and its next
!> Schur form is good to many more digits. Only the changes of basis need more than one limb.
module rebasing
   use bartels_stewart, only: schur_operator
   use dense_dp, only: all_finite, frobenius, identity, mirror_upper, times, transposed
   use factorizations, only: reorder_schur
   use interrupts, only: stop_requested
   use inverse_dp, only: invert
   use kinds, only: dp
   use multifold, only: widened
   use multifold_inverse, only: invert_multifold
   use products, only: multifold_product
   use schur_forms, only: decompose, schur_form, triangular_eigenvectors
   implicit none
   private
   public :: decompose_rebased, put_slow_modes_last, decoupling

   !> into A back and into E back are the matrix that has the Schur form, and the identity.
   type, public :: basis
      real(dp), allocatable :: into(:, :, :), back(:, :, :)
   end type basis

   type, public, extends(schur_operator) :: rebased_operator
      type(basis), allocatable :: bases(:)
   contains
      procedure :: factor_rebased, solve_multifold
   end type rebased_operator

contains

   !> As `factor`, to the precision of the limbs of A. L and M must be invertible.
   subroutine factor_rebased(op, discrete, a, l, b, m, ok)
      class(rebased_operator), intent(inout) :: op
      logical, intent(in) :: discrete
      real(dp), intent(in), contiguous :: a(:, :, :)
      real(dp), intent(in), contiguous, optional :: l(:, :), b(:, :), m(:, :)
      logical, intent(out) :: ok

      op%discrete = discrete
      allocate (op%forms(merge(2, 1, present(b))), op%bases(merge(2, 1, present(b))))
      call decompose_rebased(a, l, op%embedded, op%forms(1), ok, op%bases(1), &
                             discrete=discrete)
      if (.not. (ok .and. present(b))) return
      call decompose_rebased(widened(b, size(a, 3)), m, op%embedded, op%forms(2), ok, op%bases(2), &
                             discrete=discrete)
   end subroutine factor_rebased

   !> Solves in the precision of C, whose limbs all count.
   subroutine solve_multifold(op, c, symmetric)
      class(rebased_operator), intent(inout) :: op
      real(dp), intent(inout), contiguous :: c(:, :, :)
      logical, intent(in) :: symmetric
      integer :: limb

      associate (first => op%bases(1), second => op%bases(size(op%bases)))
         c = multifold_product("NT", multifold_product("NN", first%into, c), second%into)
         call op%solve(c(:, :, 1), symmetric)
         c = multifold_product("NT", multifold_product("NN", first%back, c(:, :, :1)), second%back)
      end associate
      do limb = 1, merge(size(c, 3), 0, symmetric)
         call mirror_upper(c(:, :, limb))
      end do
   end subroutine solve_multifold

   !> The Schur form of E^-1 A in a basis that is `found` by one round for every two limbs. With
   !> `most_rounds` there are up to so many, until the eigenvalues have settled beside the largest.
   subroutine decompose_rebased(a, e, embedded, form, ok, found, most_rounds, discrete)
      real(dp), intent(in), contiguous :: a(:, :, :)
      real(dp), intent(in), contiguous, optional :: e(:, :)
      logical, intent(in) :: embedded
      type(schur_form), intent(out) :: form
      logical, intent(out) :: ok
      type(basis), intent(out), optional :: found
      integer, intent(in), optional :: most_rounds
      logical, intent(in), optional :: discrete
      real(dp), parameter :: settled = 1e-13_dp
      real(dp), allocatable :: f(:, :, :), undo(:, :, :), rounded(:, :)
      complex(dp), allocatable :: before(:)
      integer :: n, limbs, rounds, round, fast, i

      n = size(a, 1)
      limbs = size(a, 3)
      f = a
      undo = widened(identity(n), limbs)
      if (present(found)) found%back = undo
      if (present(e)) then
         undo = widened(e, limbs)
         call invert_multifold(undo, ok)
         if (.not. ok) return
         f = multifold_product("NN", undo, f)
      end if
      if (present(found)) found%into = undo
      call decompose(f(:, :, 1), vectors=.true., form=form, ok=ok, embedded=embedded, &
                     discrete=discrete)
      rounds = limbs/2
      if (present(most_rounds)) rounds = most_rounds
      do round = 1, rounds
         if (.not. ok) return
         fast = n
         if (.not. embedded) call put_slow_modes_last(form, fast, at_any_gap=.false.)
         if (.not. present(found)) call diagonalize(form)
         if (embedded) form%right = form%right(:, [(i, i=1, n, 2), (i, i=2, n, 2)])
         call change_basis(form%right)
         if (ok .and. fast < n) call change_basis(decoupling(f(:, :, 1), fast))
         if (.not. ok) return
         rounded = f(:, :, 1)
         if (norm2(rounded(fast + 1:, :fast)) <= epsilon(a)*norm2(rounded)) then
            rounded(fast + 1:, :fast) = 0
         end if
         call move_alloc(form%values, before)
         call decompose(rounded, vectors=present(found) .or. round < rounds, form=form, ok=ok, &
                        embedded=embedded, discrete=discrete)
         if (.not. (ok .and. present(most_rounds))) cycle
         if (all([(minval(abs(before - form%values(i))), i=1, n)] <= settled &
                 *maxval(abs(before)))) exit
      end do
      if (.not. ok) return
      ! Two rounds that agree may still share an error of the second order.
      do i = 1, n
         associate (seen => minval(abs(before - form%values(i))) + epsilon(a)*abs(form%values(i)))
            form%noise(i) = max(epsilon(a)**(limbs/4)*form%noise(i), min(form%noise(i), seen))
         end associate
      end do

   contains

      subroutine change_basis(step)
         real(dp), intent(in), contiguous :: step(:, :)

         undo = widened(step, limbs)
         call invert_multifold(undo, ok)
         ok = ok .and. .not. stop_requested()
         if (.not. ok) return
         f = multifold_product("NN", undo, multifold_product("NN", f, widened(step, 1)))
         if (.not. present(found)) return
         found%into = multifold_product("NN", undo, found%into)
         found%back = multifold_product("NN", found%back, widened(step, 1))
      end subroutine change_basis
   end subroutine decompose_rebased

   !> Replaces the Schur vectors with eigenvectors, if those are independent. In that basis even the
   !> eigenvalues that rounding has made of a Jordan block are well conditioned.
   subroutine diagonalize(form)
      type(schur_form), intent(inout) :: form
      real(dp), parameter :: dependent = 1e14_dp
      real(dp), allocatable :: vectors(:, :), inverse(:, :)
      logical :: ok

      vectors = triangular_eigenvectors(form%s)
      if (form%embedded) then
         vectors(1::2, 2::2) = -vectors(2::2, 1::2)
         vectors(2::2, 2::2) = vectors(1::2, 1::2)
      end if
      inverse = vectors
      call invert(inverse, ok)
      if (ok) ok = frobenius(inverse) < dependent
      if (ok) form%right = times("NN", form%right, vectors)
   end subroutine diagonalize

   !> Modes that are far slower than the `fast` ones would be lost in the rounding errors of those
   !> in any basis, unless they get a Schur form of their own. Without such modes, all are fast.
   !> With `at_any_gap`, modes are split wherever their speeds differ, and near the middle.
   subroutine put_slow_modes_last(form, fast, at_any_gap)
      type(schur_form), intent(inout) :: form
      integer, intent(out) :: fast
      logical, intent(in) :: at_any_gap
      ! The least ratio of speeds that is worth a split, and the least gaps at which to make it.
      real(dp), parameter :: far = 1e4_dp, wide_gap = 0.1_dp, any_gap = 1e-5_dp
      real(dp), dimension(size(form%values)) :: speeds, gaps, merits
      integer :: n, i, leading
      logical :: ok

      n = size(speeds)
      fast = n
      ! An oscillation counts for more, so that -1 and j differ.
      speeds = max(abs(form%values) + abs(form%values%im)/sqrt(3.0_dp), form%noise, tiny(far))
      if (minval(speeds) >= maxval(speeds)/far .and. .not. at_any_gap) return
      do i = 1, n
         associate (slower => count(speeds < speeds(i)))
            gaps(i) = 0
            if (slower > 0) gaps(i) = log(speeds(i)) - log(maxval(speeds, mask=speeds < speeds(i)))
            merits(i) = gaps(i)*merge(min(slower, n - slower), 1, at_any_gap)
         end associate
      end do
      i = maxloc(merits, 1, mask=gaps >= merge(any_gap, wide_gap, at_any_gap))
      if (i == 0) return
      call reorder_schur(form%s, form%right, speeds >= speeds(i), leading, ok, form%values)
      if (ok) fast = leading
   end subroutine put_slow_modes_last

   !> The similarity [I 0; W I] with W F11 - F22 W = F21, which leaves next to nothing of a small
   !> F21. `is_balanced` is that of `decompose`.
   function decoupling(f, fast, is_balanced) result(step)
      real(dp), intent(in) :: f(:, :)
      integer, intent(in) :: fast
      logical, intent(in), optional :: is_balanced
      real(dp), allocatable :: step(:, :), w(:, :)
      type(schur_operator) :: op
      logical :: ok

      step = identity(size(f, 1))
      w = f(fast + 1:, :fast)
      op%discrete = .false.
      allocate (op%forms(2))
      call decompose(f(fast + 1:, fast + 1:), vectors=.true., form=op%forms(1), ok=ok, &
                     is_balanced=is_balanced)
      if (ok) call decompose(-transposed(f(:fast, :fast)), vectors=.true., form=op%forms(2), &
                             ok=ok, is_balanced=is_balanced)
      if (ok) call op%solve(w, symmetric=.false.)
      if (ok .and. all_finite(w)) step(fast + 1:, :fast) = w
   end function decoupling
end module rebasing
