!> The method of Bartels and Stewart (1972): both pencils in real Schur form.
module bartels_stewart
   use dense_dp, only: frobenius, mirror_upper, multiply, multiply_symmetric, times
   use diagonal_blocks, only: blocks_of, diagonal_block
   use kinds, only: dp
   use operators, only: linear_operator
   use patterns, only: pattern
   use schur_forms, only: decompose, schur_form
   use triangular, only: solve_triangular
   implicit none
   private

   type, public, extends(linear_operator) :: schur_operator
      !> One for each pencil, or only one if they are the same.
      type(schur_form), allocatable :: forms(:)
      !> The pencils are embedded complex ones, and so are C and X if `complex_only`.
      logical :: embedded = .false., complex_only = .false.
      !> Whether there is an L or an M.
      logical :: is_generalized = .false.
   contains
      procedure :: factor, solve, typical_gain
   end type schur_operator

contains

   !> Without L or M that factor is the identity; without B the second pencil is the first.
   !> `tolerated` and `is_plain` are those of `decompose`.
   subroutine factor(op, discrete, a, l, b, m, ok, tolerated, is_plain)
      class(schur_operator), intent(inout) :: op
      logical, intent(in) :: discrete
      real(dp), intent(in), contiguous :: a(:, :)
      real(dp), intent(in), contiguous, optional :: l(:, :), b(:, :), m(:, :)
      logical, intent(out) :: ok
      real(dp), intent(in), optional :: tolerated
      logical, intent(in), optional :: is_plain

      op%discrete = discrete
      op%singular = .false.
      op%is_generalized = present(l) .or. present(m)
      if (allocated(op%forms)) deallocate (op%forms)
      allocate (op%forms(merge(2, 1, present(b))))
      call decompose(a, l, .true., op%forms(1), ok, op%embedded, tolerated, is_plain=is_plain, &
                     discrete=discrete)
      if (.not. (ok .and. present(b))) return
      call decompose(b, m, .true., op%forms(2), ok, op%embedded, tolerated, is_plain=is_plain, &
                     discrete=discrete)
   end subroutine factor

   !> Takes C to the Schur bases, solves the triangular equation, and takes X back.
   subroutine solve(op, c, symmetric)
      class(schur_operator), intent(inout) :: op
      real(dp), intent(inout), contiguous :: c(:, :)
      logical, intent(in) :: symmetric
      procedure(multiply), pointer :: finish

      finish => multiply
      if (symmetric) finish => multiply_symmetric
      associate (first => op%forms(1), second => op%forms(size(op%forms)))
         call finish("NN", times("TN", first%left, c), second%left, c, -1.0_dp)
         call solve_reduced(op, symmetric, c)
         call finish("NT", times("NN", first%right, c), second%right, c)
      end associate
   end subroutine solve

   !> A C with no structure has none in the Schur basis either. But that basis may hold the
   !> inverses of L and M, which count.
   real(dp) function typical_gain(op) result(gain)
      class(schur_operator), intent(inout) :: op
      real(dp), allocatable :: c(:, :)

      c = pattern(size(op%forms(1)%s, 1), size(op%forms(size(op%forms))%s, 1), 1)
      if (size(op%forms) == 1) call mirror_upper(c)
      gain = 1/frobenius(c)
      if (op%is_generalized) call op%solve(c, size(op%forms) == 1)
      if (.not. op%is_generalized) call solve_reduced(op, size(op%forms) == 1, c)
      gain = gain*frobenius(c)
   end function typical_gain

   !> Overwrites C with the solution of the equation in the Schur bases.
   subroutine solve_reduced(op, symmetric, c)
      class(schur_operator), intent(inout) :: op
      logical, intent(in) :: symmetric
      real(dp), intent(inout), contiguous :: c(:, :)
      type(diagonal_block), allocatable :: rows(:)

      associate (first => op%forms(1), second => op%forms(size(op%forms)), m => size(c, 1), &
                 n => size(c, 2))
         rows = blocks_of(m, first%s, first%t, op%embedded)
         if (op%discrete) then
            call solve_triangular(m, n, first%s, second%s, -1.0_dp, first%t, second%t, rows, &
                                  blocks_of(n, second%s, second%t, op%embedded), symmetric, &
                                  op%complex_only, c, op%singular)
         else
            call solve_triangular(m, n, first%s, second%t, 1.0_dp, first%t, second%s, rows, &
                                  blocks_of(n, second%t, second%s, op%embedded), symmetric, &
                                  op%complex_only, c, op%singular)
         end if
      end associate
   end subroutine solve_reduced
end module bartels_stewart
