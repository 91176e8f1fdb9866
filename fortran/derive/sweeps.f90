!> Evaluates a formula, and its adjoint, on matrices that carry an estimate of their error.
!>
!> Derivatives of any order come from hyper-dual numbers (Fike and Alonso, 2011). For j directions a
!> variable has 2^j parts, numbered by the subsets of the directions as bits. Part 0 is its value,
!> and each other part is its mixed derivative along the directions of that subset.
module sweeps
   use dense_dp, only: frobenius, multiply, symmetrize
   use formulas, only: residual_k, residual_x, term, variables
   use kinds, only: dp
   use multifold, only: add_matrix, add_transpose, normalize, transposed_limbs, widened
   use products, only: add_product, finest_level
   implicit none
   private
   public :: sweep_forward, sweep_backward, add_term, set_operand, take_symmetric_part, typical

   !> A matrix. If it has no `entries` it is zero, or else the identity.
   type, public :: operand
      real(dp), allocatable :: entries(:, :, :)
      logical :: is_identity = .false.
      !> Frobenius norms.
      real(dp) :: norm = 0, error = 0
   end type operand

   !> One part of all variables.
   type, public :: part
      type(operand), pointer :: of(:) => null()
   end type part

contains

   !> Part `set` of the `wanted` variables, and of those that they need, from the data and the
   !> unknowns. The parts of the subsets of `set` must be complete.
   subroutine sweep_forward(terms, limbs, set, wanted, values)
      type(term), intent(in) :: terms(:)
      integer, intent(in) :: limbs, set, wanted(:)
      type(part), intent(in) :: values(0:)
      logical :: needed(variables)
      integer :: i, subset

      needed = .false.
      needed(wanted) = .true.
      do i = size(terms), 1, -1
         if (.not. needed(terms(i)%total)) cycle
         needed([terms(i)%left, terms(i)%right]) = .true.
         values(set)%of(terms(i)%total) = operand()
      end do
      do i = 1, size(terms)
         associate (t => terms(i))
            do subset = 0, merge(set, -1, needed(t%total))
               if (iand(subset, set) /= subset) cycle
               call add_term(values(set)%of(t%total), limbs, t%factor, t%ops, &
                             values(subset)%of(t%left), values(set - subset)%of(t%right))
            end do
         end associate
      end do
   end subroutine sweep_forward

   !> Part `set` of the gradient, for the `wanted` variables, of the sum of the inner products of
   !> the residuals with their `adjoints`. The adjoints of all other variables are overwritten.
   subroutine sweep_backward(terms, limbs, set, wanted, values, adjoints)
      type(term), intent(in) :: terms(:)
      integer, intent(in) :: limbs, set, wanted(:)
      type(part), intent(in) :: values(0:), adjoints(0:)
      logical :: needed(variables)
      integer :: i, subset

      needed = .false.
      needed(wanted) = .true.
      do i = 1, size(terms)
         if (needed(terms(i)%left) .or. needed(terms(i)%right)) needed(terms(i)%total) = .true.
      end do
      do i = 1, variables
         if (i /= residual_x .and. i /= residual_k) adjoints(set)%of(i) = operand()
      end do
      do i = size(terms), 1, -1
         do subset = 0, set
            if (iand(subset, set) /= subset) cycle
            associate (t => terms(i), bar => adjoints(set)%of, other => values(set - subset)%of, &
                       total => adjoints(subset)%of(terms(i)%total))
               if (needed(t%left) .and. t%ops(1:1) == "N") then
                  call add_term(bar(t%left), limbs, t%factor, merge("NT", "NN", t%ops == "NN"), &
                                total, other(t%right))
               else if (needed(t%left)) then
                  call add_term(bar(t%left), limbs, t%factor, "NT", other(t%right), total)
               end if
               if (needed(t%right) .and. t%ops(2:2) == "N") then
                  call add_term(bar(t%right), limbs, t%factor, merge("TN", "NN", t%ops == "NN"), &
                                other(t%left), total)
               else if (needed(t%right)) then
                  call add_term(bar(t%right), limbs, t%factor, "TN", total, other(t%left))
               end if
            end associate
         end do
      end do
   end subroutine sweep_backward

   !> total = total + factor op(left) op(right). Errors are taken to have no structure.
   subroutine add_term(total, limbs, factor, ops, left, right)
      type(operand), intent(inout) :: total
      integer, intent(in) :: limbs, factor
      character(2), intent(in) :: ops
      type(operand), intent(in) :: left, right
      integer :: rows, columns, inner

      if (right%is_identity) then
         call add_copy(left, ops(1:1))
      else if (left%is_identity) then
         call add_copy(right, ops(2:2))
      else if (allocated(left%entries) .and. allocated(right%entries)) then
         rows = size(left%entries, merge(1, 2, ops(1:1) == "N"))
         inner = size(left%entries, merge(2, 1, ops(1:1) == "N"))
         columns = size(right%entries, merge(2, 1, ops(2:2) == "N"))
         call make_room()
         if (limbs == 1) then
            call multiply(ops, left%entries(:, :, 1), right%entries(:, :, 1), &
                          total%entries(:, :, 1), real(factor, dp), 1.0_dp)
         else
            call add_product(total%entries, factor, ops, left%entries, right%entries, &
                             finest_level(max(rows, inner, columns), limbs))
         end if
         call account_for((left%error*right%norm + left%norm*right%error &
                           + epsilon(1.0_dp)**limbs*left%norm*right%norm)/sqrt(real(inner, dp)))
      end if

   contains

      subroutine add_copy(copied, op)
         type(operand), intent(in) :: copied
         character(1), intent(in) :: op

         if (.not. allocated(copied%entries)) return
         rows = size(copied%entries, merge(1, 2, op == "N"))
         columns = size(copied%entries, merge(2, 1, op == "N"))
         call make_room()
         if (op == "T") then
            call add_matrix(total%entries, transposed_limbs(copied%entries), factor)
         else if (limbs == 1) then
            total%entries(:, :, 1) = total%entries(:, :, 1) + factor*copied%entries(:, :, 1)
         else
            call add_matrix(total%entries, copied%entries, factor)
         end if
         call account_for(copied%error + epsilon(1.0_dp)**limbs*copied%norm/2)
      end subroutine add_copy

      subroutine make_room()
         if (.not. allocated(total%entries)) then
            allocate (total%entries(rows, columns, limbs), source=0.0_dp)
         else if (size(total%entries, 3) < limbs) then
            total%entries = widened(total%entries, limbs)
         end if
      end subroutine make_room

      subroutine account_for(error)
         real(dp), intent(in) :: error

         total%error = total%error + abs(factor)*error
         total%norm = frobenius(total%entries(:, :, 1))
      end subroutine account_for
   end subroutine add_term

   !> An exact matrix.
   subroutine set_operand(made, matrix)
      type(operand), intent(out) :: made
      real(dp), intent(in), contiguous :: matrix(:, :)

      made%norm = frobenius(matrix)
      if (made%norm /= 0) made%entries = widened(matrix, 1)
   end subroutine set_operand

   !> M = (M + M')/2.
   subroutine take_symmetric_part(matrix, limbs)
      type(operand), intent(inout) :: matrix
      integer, intent(in) :: limbs

      if (.not. allocated(matrix%entries)) return
      matrix%error = matrix%error + epsilon(1.0_dp)**limbs*matrix%norm/2
      if (limbs == 1) then
         call symmetrize(matrix%entries(:, :, 1))
      else
         matrix%entries = widened(matrix%entries, limbs)/2
         call add_transpose(matrix%entries)
         call normalize(size(matrix%entries)/limbs, limbs, matrix%entries)
      end if
      matrix%norm = frobenius(matrix%entries(:, :, 1))
   end subroutine take_symmetric_part

   !> By how much a square matrix stretches a vector with no structure.
   pure real(dp) function typical(matrix)
      type(operand), intent(in) :: matrix

      typical = merge(1, 0, matrix%is_identity)
      if (allocated(matrix%entries)) typical = matrix%norm/sqrt(real(size(matrix%entries, 1), dp))
   end function typical
end module sweeps
