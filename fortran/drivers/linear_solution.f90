!> Refines a linear equation with a factored operator, and makes sure that its solution is unique.
module linear_solution_dp
   use backend_dp, only: wp
   use bartels_stewart_dp, only: bartels_stewart
   use dense_dp, only: frobenius, mirror_upper
   use linear_equation_dp, only: linear_equation
   use patterns_dp, only: data_noise, pattern
   use refinement_dp, only: refine
   use twofold_dp, only: compensated, plain
   implicit none
   private
   public :: factor_by_schur, solve_factored

contains

   !> The real embedding of a complex operator has, besides its own eigenvalues, those with one
   !> side conjugated, and they may vanish. A `twist` moves only those: it shifts, or in discrete
   !> time rotates, the two sides by amounts that cancel on embedded matrices.
   subroutine factor_by_schur(eq, twist, ok)
      type(linear_equation), intent(inout) :: eq
      logical, intent(in) :: twist
      logical, intent(out) :: ok
      type(bartels_stewart), allocatable :: op
      real(wp), allocatable :: b(:, :)

      allocate (op)
      if (twist) then
         if (allocated(eq%b)) b = twisted(eq%b, eq%m)
         call op%factor(eq%discrete, twisted(eq%a, eq%l), eq%l, b, eq%m, ok)
      else
         call op%factor(eq%discrete, eq%a, eq%l, eq%b, eq%m, ok)
      end if
      call move_alloc(op, eq%op)

   contains

      function twisted(a, e)
         real(wp), intent(in) :: a(:, :)
         real(wp), intent(in), optional :: e(:, :)
         real(wp), parameter :: amount = 0.7390851332_wp
         real(wp), allocatable :: twisted(:, :)
         integer :: half, i

         half = size(a, 1)/2
         twisted = a
         if (eq%discrete) then
            twisted = cos(amount)*a + sin(amount)*times_i(a)
         else if (present(e)) then
            twisted = a + amount*times_i(e)
         else
            do i = 1, half
               twisted(half + i, i) = twisted(half + i, i) + amount
               twisted(i, half + i) = twisted(i, half + i) - amount
            end do
         end if
      end function twisted
   end subroutine factor_by_schur

   !> The embedding of i A.
   pure function times_i(a)
      real(wp), intent(in) :: a(:, :)
      real(wp) :: times_i(size(a, 1), size(a, 2))

      times_i = cshift(a, size(a, 1)/2, dim=1)
      times_i(:size(a, 1)/2, :) = -times_i(:size(a, 1)/2, :)
   end function times_i

   !> X and its relative error, which is `huge` if the operator is singular to working precision.
   subroutine solve_factored(eq, embedded, x, error)
      type(linear_equation), intent(inout) :: eq
      logical, intent(in) :: embedded
      real(wp), allocatable, intent(out) :: x(:, :)
      real(wp), intent(out) :: error
      real(wp), allocatable :: pair(:, :, :)
      real(wp) :: sensitivity

      error = huge(error)
      eq%noise_gain = eq%op%typical_gain()
      if (eq%op%singular) return
      sensitivity = eq%noise_gain*eq%operator_norm()*sqrt(real(size(eq%c), wp))
      eq%hasty = sensitivity < 1e11_wp
      eq%contraction = merge(10*epsilon(error)*sensitivity, 1.0_wp, eq%hasty)
      allocate (pair(size(eq%c, 1), size(eq%c, 2), 2), source=0.0_wp)
      if (.not. eq%hasty) then
         eq%noise_gain = huge(error)
         if (.not. is_regular(eq, embedded, pair)) return
         pair = 0
      end if
      call refine(eq, pair, compensated, error)
      x = pair(:, :, 1)
   end subroutine solve_factored

   !> An operator of large inverse may just be far from normal, or stiff. It is regular if an
   !> arbitrary right-hand side can be solved for, and the last bits of the data do not decide how.
   logical function is_regular(eq, embedded, x)
      type(linear_equation), intent(inout) :: eq
      logical, intent(in) :: embedded
      real(wp), intent(inout), contiguous :: x(:, :, :)
      real(wp), allocatable :: c(:, :), a(:, :), b(:, :), d(:, :)
      real(wp) :: error
      integer :: trial
      logical :: ok

      call move_alloc(eq%c, c)
      eq%c = pattern(size(c, 1), size(c, 2), 2)
      if (eq%symmetric) call mirror_upper(eq%c)
      eq%c = structured(eq%c)
      call refine(eq, x, plain, error)
      is_regular = error < 1e-8_wp
      a = eq%a
      if (allocated(eq%b)) b = eq%b
      allocate (d, mold=c)
      do trial = 1, 2
         if (.not. is_regular) exit
         eq%a = a + 8*structured(data_noise(a, trial))
         if (allocated(b)) eq%b = b + 8*structured(data_noise(b, 2 + trial))
         call eq%residual(x, compensated, d, ok)
         call eq%correct(d)
         is_regular = frobenius(d) < 0.1_wp*frobenius(x(:, :, 1))
      end do
      call move_alloc(a, eq%a)
      call move_alloc(b, eq%b)
      call move_alloc(c, eq%c)

   contains

      !> The nearest embedding of a complex matrix.
      function structured(y)
         real(wp), intent(in) :: y(:, :)
         real(wp), allocatable :: structured(:, :)

         structured = y
         if (embedded) structured = (y + transpose(times_i(transpose(times_i(y)))))/2
      end function structured
   end function is_regular
end module linear_solution_dp
