!> Factors the operator of a linear equation, and makes sure that its solution is unique.
module linear_solution
   use bartels_stewart, only: schur_operator
   use complex_schur, only: complex_of, embedding
   use dense_dp, only: add_to_diagonal, frobenius, mirror_upper, transposed
   use equations, only: candidate
   use factoring, only: factor_by_centred_smith, factor_by_schur
   use hessenberg_schur, only: hessenberg_operator
   use kinds, only: dp
   use linear_equations, only: linear_equation
   use multifold, only: widened
   use operators, only: linear_operator
   use patterns, only: data_noise, pattern
   use products, only: finest_level, plain
   use refinement, only: refine
   use vocabulary, only: hessenberg_schur_solver, rejected, singular_operator, smith_solver, success
   implicit none
   private
   public :: factor_equation, bound_errors, start_at_zero

contains

   !> Factors the operator for this solver, and for an X with this many limbs. `tolerated` is that
   !> of `decompose`.
   subroutine factor_equation(eq, solver, limbs, ok, tolerated)
      type(linear_equation), intent(inout) :: eq
      integer, intent(in) :: solver, limbs
      logical, intent(out) :: ok
      real(dp), intent(in), optional :: tolerated
      ! If Smith's sum leaves out this much, two solves reach the last bit.
      real(dp), parameter :: left_out = 1e-10_dp
      type(hessenberg_operator), allocatable :: hessenberg
      real(dp), allocatable :: a(:, :, :)
      logical :: is_shifted

      if (solver == smith_solver) then
         call factor_by_centred_smith(eq%discrete, transposed(eq%a), eq%op, ok, left_out)
      else if (solver == hessenberg_schur_solver) then
         allocate (hessenberg)
         call hessenberg%factor(eq%discrete, eq%a, eq%b, ok)
         call move_alloc(hessenberg, eq%op)
      else
         a = widened(eq%a, merge(1, limbs, limbs == 2))
         is_shifted = limbs == 2 .and. is_near_identity(eq)
         if (is_shifted) call add_to_diagonal(a(:, :, 1), -1.0_dp)
         call factor_by_schur(eq%discrete .and. .not. is_shifted, a, eq%l, eq%b, eq%m, &
                              eq%embedded, eq%embedded, eq%op, ok, tolerated, is_plain=.true.)
         if (ok .and. is_shifted) call add_identity(eq%op)
      end if
   end subroutine factor_equation

   !> Whether this is a Stein equation whose A is nearer to I than to zero, as a sampled one is.
   !> The Schur form of A - I then has smaller errors in the slow modes, which count most.
   pure logical function is_near_identity(eq) result(is)
      type(linear_equation), intent(in) :: eq
      integer :: i

      is = eq%discrete .and. .not. (allocated(eq%l) .or. allocated(eq%b))
      if (.not. is) return
      associate (diagonal => [(eq%a(i, i), i=1, size(eq%a, 1))])
         is = all(abs(diagonal) <= 2) .and. 2*sum(diagonal) > size(diagonal)
      end associate
   end function is_near_identity

   !> Makes the continuous operator of A - I the discrete one of A.
   subroutine add_identity(op)
      class(linear_operator), intent(inout) :: op

      select type (op)
      type is (schur_operator)
         op%discrete = .true.
         call add_to_diagonal(op%forms(1)%s, 1.0_dp)
         op%forms(1)%values = op%forms(1)%values + 1
         op%forms(1)%noise = op%forms(1)%noise + epsilon(1.0_dp)
      end select
   end subroutine add_identity

   !> Finds how the factored operator magnifies noise, and bounds the relative error of a solve.
   !> Where that is too large to be of use, neither is `bounded`.
   subroutine bound_errors(eq, limbs, bounded)
      type(linear_equation), intent(inout) :: eq
      integer, intent(in) :: limbs
      logical, intent(out) :: bounded
      ! Rounding errors in a solve, in units of eps, and the most of a correction that they may be
      ! for the bounds to be of use: with a Schur form, and with an iteration.
      real(dp), parameter :: roundings = 10, largest_contraction(2) = [5e-2_dp, 2e-4_dp]

      eq%noise_gain = eq%op%typical_gain()
      eq%contraction = roundings*epsilon(roundings)*eq%noise_gain*eq%operator_norm() &
                       *sqrt(real(size(eq%c), dp))
      eq%contraction = max(eq%contraction, eq%op%error)
      bounded = limbs == 2 .and. .not. eq%op%singular .and. &
                eq%contraction < largest_contraction(merge(2, 1, eq%op%error > 0))
      if (bounded) return
      eq%contraction = 1
      eq%noise_gain = huge(eq%noise_gain)
   end subroutine bound_errors

   !> The start of an attempt with a factored operator, unless rounding makes that singular.
   subroutine start_at_zero(eq, now)
      type(linear_equation), intent(inout) :: eq
      type(candidate), intent(inout) :: now
      logical :: bounded

      now%status = singular_operator
      now%outcome = rejected
      call bound_errors(eq, now%limbs, bounded)
      if (eq%op%singular) return
      ! An iteration that has a bound on its error is of no use beyond it.
      if (eq%op%error > 0 .and. .not. bounded) return
      if (allocated(now%x)) deallocate (now%x)
      allocate (now%x(size(eq%c, 1), size(eq%c, 2), now%limbs), source=0.0_dp)
      if (.not. bounded) then
         eq%max_steps = now%max_steps
         if (.not. is_regular(eq, now%x)) return
         now%x = 0
      end if
      now%status = success
      now%level = finest_level(maxval(shape(eq%c)), now%limbs)
   end subroutine start_at_zero

   !> An operator of large inverse may just be far from normal, or stiff. It is regular if an
   !> arbitrary right-hand side can be solved for, and the last bits of the data do not decide how.
   logical function is_regular(eq, x)
      type(linear_equation), intent(inout) :: eq
      real(dp), intent(inout), contiguous :: x(:, :, :)
      real(dp), allocatable :: c(:, :), probe(:, :), a(:, :), b(:, :), d(:, :, :)
      ! The safety factor on the last bits, and the share of X that they may change.
      real(dp), parameter :: safety = 8, share = 0.1_dp
      real(dp) :: solved, error, goal
      integer :: trial
      logical :: ok

      call move_alloc(eq%c, c)
      eq%c = pattern(size(c, 1), size(c, 2), 2)
      if (eq%symmetric) call mirror_upper(eq%c)
      eq%c = structured(eq%c)
      ! A singular operator makes the same step again and again. The first may be far longer, by its
      ! rounding errors, and the more so with more limbs.
      solved = 1e-8_dp**(size(x, 3)/2)
      goal = eq%goal
      eq%goal = solved/100
      call refine(eq, x, plain, error)
      eq%goal = goal
      is_regular = error < solved
      ! Steps that run away along a null vector seem to settle once the residual rounds C away. A
      ! solve for op(X) then falls far short of X.
      allocate (d, mold=x)
      if (is_regular) then
         probe = eq%c
         eq%c = 0
         call eq%residual(x, finest_level(maxval(shape(c)), size(x, 3)), d, ok)
         eq%c = probe
         call eq%correct(d)
         is_regular = frobenius(d(:, :, 1)) > share*frobenius(x(:, :, 1))
      end if
      a = eq%a
      if (allocated(eq%b)) b = eq%b
      do trial = 1, 2
         if (.not. is_regular) exit
         eq%a = a + safety*structured(data_noise(a, trial))
         if (allocated(b)) eq%b = b + safety*structured(data_noise(b, 2 + trial))
         call eq%residual(x, finest_level(maxval(shape(c)), size(x, 3)), d, ok)
         call eq%correct(d)
         is_regular = frobenius(d(:, :, 1)) < share*frobenius(x(:, :, 1))
      end do
      call move_alloc(a, eq%a)
      call move_alloc(b, eq%b)
      call move_alloc(c, eq%c)

   contains

      !> The nearest embedding of a complex matrix.
      function structured(y)
         real(dp), intent(in) :: y(:, :)
         real(dp), allocatable :: structured(:, :)

         structured = y
         if (eq%embedded) structured = embedding(complex_of(y))
      end function structured
   end function is_regular
end module linear_solution
