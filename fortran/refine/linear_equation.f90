!> The equations op(X) + C = 0 of operators.f90, as refinement sees them.
module linear_equation_dp
   use backend_dp, only: wp
   use dense_dp, only: frobenius, mirror_upper
   use operators_dp, only: linear_operator
   use refinement_dp, only: equation
   use twofold_dp, only: add_matrix, add_product, add_transpose
   implicit none
   private

   type, public, extends(equation) :: linear_equation
      !> L and M are not allocated if they are the identity, nor B if (B, M) is (A, L).
      real(wp), allocatable :: a(:, :), l(:, :), b(:, :), m(:, :), c(:, :)
      logical :: discrete = .false., symmetric = .false.
      class(linear_operator), allocatable :: op
   contains
      procedure :: residual => residual_of
      procedure :: linearize, correct, operator_norm
   end type linear_equation

contains

   subroutine residual_of(eq, x, level, residual, ok)
      class(linear_equation), intent(inout) :: eq
      real(wp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(wp), intent(out), contiguous :: residual(:, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: total(:, :, :)

      ok = .true.
      residual = eq%c
      eq%terms = eq%operator_norm()*frobenius(x(:, :, 1))
      if (all(x(:, :, 1) == 0)) return
      allocate (total(size(x, 1), size(x, 2), 2), source=0.0_wp)
      if (allocated(eq%b)) then
         call add_terms(eq%b, eq%m)
      else
         call add_terms(eq%a, eq%l)
      end if
      call add_matrix(total, eq%c)
      residual = total(:, :, 1)
      if (eq%symmetric) call mirror_upper(residual)

   contains

      subroutine add_terms(b, m)
         real(wp), intent(in), contiguous :: b(:, :)
         real(wp), intent(in), allocatable :: m(:, :)

         if (eq%discrete) then
            call add_term(1, eq%a, b, upper=eq%symmetric)
            call add_term(-1, eq%l, m, upper=eq%symmetric)
         else
            call add_term(1, eq%a, m, upper=.false.)
            if (eq%symmetric) then
               call add_transpose(total)
            else
               call add_term(1, eq%l, b, upper=.false.)
            end if
         end if
      end subroutine add_terms

      !> total = total + sense left X right'.
      subroutine add_term(sense, left, right, upper)
         integer, intent(in) :: sense
         real(wp), intent(in), contiguous, optional :: left(:, :), right(:, :)
         logical, intent(in) :: upper
         real(wp), allocatable :: half(:, :, :)

         if (present(left) .and. present(right)) then
            allocate (half(size(x, 1), size(x, 2), 2), source=0.0_wp)
            call add_product(half, 1, "NN", left, x(:, :, 1), level, b_low=x(:, :, 2))
            call add_product(total, sense, "NT", half(:, :, 1), right, level, half(:, :, 2), &
                             upper=upper)
         else if (present(left)) then
            call add_product(total, sense, "NN", left, x(:, :, 1), level, b_low=x(:, :, 2))
         else if (present(right)) then
            call add_product(total, sense, "NT", x(:, :, 1), right, level, x(:, :, 2))
         else
            total(:, :, 2) = total(:, :, 2) + sense*x(:, :, 2)
            call add_matrix(total, sense*x(:, :, 1))
         end if
      end subroutine add_term
   end subroutine residual_of

   !> The operator is its own derivative, and is factored before refinement begins.
   subroutine linearize(eq, ok)
      class(linear_equation), intent(inout) :: eq
      logical, intent(out) :: ok

      ok = allocated(eq%op)
   end subroutine linearize

   subroutine correct(eq, d)
      class(linear_equation), intent(inout) :: eq
      real(wp), intent(inout), contiguous :: d(:, :)

      call eq%op%solve(d, eq%symmetric)
      eq%roughness = eq%op%roughness
   end subroutine correct

   !> The size of the operator's terms for an X of norm one with no structure.
   real(wp) function operator_norm(eq)
      class(linear_equation), intent(in) :: eq
      real(wp) :: a, l, b, m

      a = typical(eq%a)
      l = typical(eq%l)
      b = merge(typical(eq%b), a, allocated(eq%b))
      m = merge(typical(eq%m), l, allocated(eq%b))
      operator_norm = merge(a*b + l*m, a*m + l*b, eq%discrete)
   end function operator_norm

   real(wp) function typical(factor)
      real(wp), intent(in), allocatable :: factor(:, :)

      typical = 1
      if (allocated(factor)) typical = frobenius(factor)/sqrt(real(size(factor, 1), wp))
   end function typical
end module linear_equation_dp
