!> A Riccati equation as refinement sees it, with Newton steps by Bartels-Stewart. This serves any
!> solution, stabilizing or not; fast_equation.f90 has the quick way for the usual one.
module riccati_equation_dp
   use backend_dp, only: wp
   use bartels_stewart_dp, only: bartels_stewart
   use dense_dp, only: congruence, frobenius, multiply, times
   use kinds, only: dp
   use problem_dp, only: riccati_problem
   use refinement_dp, only: equation
   use requests, only: request
   use rescale_dp, only: norm_weights
   use residual_dp, only: evaluate, feedback, times_e
   use twofold_dp, only: compensated
   use unit_systems, only: units
   implicit none
   private

   type, public, extends(equation) :: riccati_equation
      type(riccati_problem), pointer :: p => null()
      type(request) :: asked
      !> At the X of the last residual.
      type(feedback) :: f
      type(bartels_stewart), allocatable :: derivative
   contains
      procedure :: residual => residual_of
      procedure :: set_up, linearize, correct
      procedure :: gain_change, loop_change, quadratic_term, margins, pole_scale
   end type riccati_equation

contains

   subroutine set_up(eq, p, u, asked)
      class(riccati_equation), intent(inout) :: eq
      type(riccati_problem), intent(in), target :: p
      type(units), intent(in) :: u
      type(request), intent(in) :: asked

      eq%p => p
      eq%asked = asked
      call norm_weights(u%row, eq%row_weight)
      eq%column_weight = eq%row_weight
      eq%max_drift = 1e-13_wp
   end subroutine set_up

   subroutine residual_of(eq, x, level, residual, ok)
      class(riccati_equation), intent(inout) :: eq
      real(wp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      real(wp), intent(out), contiguous :: residual(:, :)
      logical, intent(out) :: ok
      real(wp) :: loop, gain, root_n, root_m

      call evaluate(eq%p, x, level, eq%f, residual, ok)
      if (.not. ok) return
      if (level == compensated .and. allocated(eq%p%s)) call notice_zero_solution(eq, x, residual)
      root_n = sqrt(real(eq%p%n, wp))
      root_m = sqrt(real(max(1, eq%p%m), wp))
      gain = frobenius(eq%f%k(:, :, 1))
      loop = (frobenius(eq%p%a) + frobenius(eq%p%b)*gain/root_m)/root_n
      if (allocated(eq%p%g)) loop = loop + frobenius(eq%p%g)*frobenius(x(:, :, 1))/eq%p%n
      if (eq%p%discrete) loop = 1 + loop**2
      eq%terms = loop*frobenius(x(:, :, 1)) + frobenius(eq%p%r)*gain**2/(root_m*root_n)
      if (allocated(eq%p%s)) eq%terms = eq%terms + frobenius(eq%p%s)*gain/root_m
   end subroutine residual_of

   !> Where Q = S R^-1 S', as in a model in innovations form, X = 0 is a solution, and the noise of
   !> its residual must not pass for one. A small problem leaves that judgement to real128.
   subroutine notice_zero_solution(eq, x, residual)
      class(riccati_equation), intent(in) :: eq
      real(wp), intent(in) :: x(:, :, :)
      real(wp), intent(inout) :: residual(:, :)

      if (any(x(:, :, 1) /= 0) .or. (wp == dp .and. eq%asked%is_small())) return
      associate (terms => congruence("T", abs(eq%f%k(:, :, 1)), abs(eq%p%r)))
         if (all(abs(residual) <= 64*(eq%p%m + 1)*epsilon(x)**2*terms)) residual = 0
      end associate
   end subroutine notice_zero_solution

   !> Not `ok` if a pole is clearly on the wrong side: Newton would head for another solution.
   subroutine linearize(eq, ok)
      class(riccati_equation), intent(inout) :: eq
      logical, intent(out) :: ok
      real(wp), allocatable :: e_transposed(:, :)

      if (.not. allocated(eq%derivative)) allocate (eq%derivative)
      if (allocated(eq%p%e)) e_transposed = transpose(eq%p%e)
      call eq%derivative%factor(eq%p%discrete, transpose(eq%f%closed_loop), e_transposed, ok=ok)
      if (.not. ok .or. eq%asked%has_selection) return
      associate (poles => eq%derivative%first%values)
         ok = all(eq%margins(poles) >= -1e-3_wp*eq%pole_scale())
      end associate
   end subroutine linearize

   subroutine correct(eq, d)
      class(riccati_equation), intent(inout) :: eq
      real(wp), intent(inout), contiguous :: d(:, :)

      call eq%derivative%solve(d, symmetric=.true.)
   end subroutine correct

   !> The first-order change in K when X changes by D.
   subroutine gain_change(eq, d, dk)
      class(riccati_equation), intent(in) :: eq
      real(wp), intent(in), contiguous :: d(:, :)
      real(wp), allocatable, intent(inout) :: dk(:, :)
      real(wp), allocatable :: bd(:, :)

      allocate (bd(eq%p%m, eq%p%n))
      if (.not. allocated(dk)) allocate (dk, mold=bd)
      if (eq%p%discrete) then
         call multiply("TN", eq%p%b, d, dk)
         call multiply("NN", dk, eq%f%closed_loop, bd)
      else
         call multiply("TN", eq%p%b, d, bd)
         if (allocated(eq%p%e)) bd = times("NN", bd, eq%p%e)
      end if
      call multiply("NN", eq%f%weight_inverse, bd, dk)
   end subroutine gain_change

   !> The first-order change in the closed loop when X changes by D.
   function loop_change(eq, d) result(change)
      class(riccati_equation), intent(in) :: eq
      real(wp), intent(in), contiguous :: d(:, :)
      real(wp), allocatable :: change(:, :), dk(:, :)

      call eq%gain_change(d, dk)
      change = -times("NN", eq%p%b, dk)
      if (allocated(eq%p%g)) change = change + times("NN", eq%p%g, times_e(eq%p, d))
   end function loop_change

   !> The second-order term V in residual(X + tD) = (1 - t) residual(X) + t^2 V, for a Newton
   !> step D. There are higher terms only in discrete time.
   function quadratic_term(eq, d) result(v)
      class(riccati_equation), intent(in) :: eq
      real(wp), intent(in), contiguous :: d(:, :)
      real(wp), allocatable :: v(:, :), right(:, :)

      if (eq%p%discrete) then
         right = times("NN", d, eq%f%closed_loop)
      else
         right = times_e(eq%p, d)
      end if
      v = -congruence("T", times("TN", eq%p%b, right), eq%f%weight_inverse)
      if (allocated(eq%p%g)) v = v + congruence("T", right, eq%p%g)
   end function quadratic_term

   !> How far each pole lies on the wanted side of the stability boundary.
   pure function margins(eq, poles)
      class(riccati_equation), intent(in) :: eq
      complex(wp), intent(in) :: poles(:)
      real(wp) :: margins(size(poles))

      margins = merge(-1, 1, eq%asked%anti)*merge(1 - abs(poles), -real(poles, wp), eq%p%discrete)
   end function margins

   !> What a margin is to be compared with.
   real(wp) function pole_scale(eq)
      class(riccati_equation), intent(in) :: eq

      pole_scale = 1
      if (eq%p%discrete) return
      pole_scale = maxval(abs(eq%derivative%first%values))
      if (.not. allocated(eq%p%e)) pole_scale = max(pole_scale, maxval(abs(eq%p%a)))
   end function pole_scale
end module riccati_equation_dp
