!> What the algebraic and the periodic Riccati equation share, so that one certificate judges both.
!>
!> The equation is a cycle of stages. Stage k takes X(k) to X(k + 1), and the last leads back to
!> X(1). The unknown has those matrices side by side. An algebraic equation has one stage.
module feedback_equations
   use closed_loops, only: factored_loop
   use dense_dp, only: frobenius
   use equations, only: equation
   use kinds, only: dp
   use magnitudes, only: power_of_two
   use multifold, only: add_matrix, add_transpose, widened
   use problems, only: riccati_problem
   use products, only: multifold_product, plain
   use requests, only: request
   use rescaling, only: diagonal_scaling
   use residuals, only: feedback
   use schur_forms, only: spectrum, stability_margin
   use stability, only: stability_of
   use vocabulary, only: proved
   implicit none
   private

   type, public, abstract, extends(equation) :: feedback_equation
      type(request) :: options
      type(diagonal_scaling), pointer :: scaling => null()
      integer :: period = 1
      !> The derivative at the closed loop over a period, and the norm of the changes in that loop
      !> since it was factored.
      type(factored_loop) :: derivative
      real(dp) :: moved = 0
      !> The level of the last residual.
      integer :: last_level = plain
   contains
      procedure(stage_of), deferred :: stage
      procedure(feedback_of), deferred :: feedback_at
      procedure(response_to), deferred :: respond
      procedure :: forget_correction, margins, pole_scale, is_clear, loop_over_period, gain_norm
      procedure :: solve_in_full, carry
   end type feedback_equation

   abstract interface
      !> The scaled data of stage k.
      function stage_of(eq, k) result(p)
         import :: feedback_equation, riccati_problem
         implicit none
         class(feedback_equation), intent(in) :: eq
         integer, intent(in) :: k
         type(riccati_problem), pointer :: p
      end function stage_of

      !> Its gain and closed loop, at the X of the last residual.
      function feedback_of(eq, k) result(f)
         import :: feedback_equation, feedback
         implicit none
         class(feedback_equation), intent(in), target :: eq
         integer, intent(in) :: k
         type(feedback), pointer :: f
      end function feedback_of

      !> Overwrites a change in the residual with the change in X that removes it.
      subroutine response_to(eq, d)
         import :: feedback_equation, dp
         implicit none
         class(feedback_equation), intent(inout) :: eq
         real(dp), intent(inout), contiguous :: d(:, :, :)
      end subroutine response_to
   end interface

contains

   !> Makes the next residual be computed from X, and not updated from the last one.
   subroutine forget_correction(eq)
      class(feedback_equation), intent(inout) :: eq

      eq%last_level = plain
   end subroutine forget_correction

   !> How far each pole lies on the wanted side of the stability boundary.
   pure function margins(eq, poles)
      class(feedback_equation), intent(in) :: eq
      complex(dp), intent(in) :: poles(:)
      real(dp) :: margins(size(poles))

      margins = merge(-1, 1, eq%options%anti)*stability_margin(poles, eq%options%discrete)
   end function margins

   !> What a margin is to be compared with.
   real(dp) function pole_scale(eq)
      class(feedback_equation), intent(in) :: eq
      type(riccati_problem), pointer :: p

      pole_scale = 1
      if (eq%options%discrete) return
      p => eq%stage(1)
      pole_scale = maxval(abs(eq%derivative%poles%values))
      if (.not. allocated(p%e)) pole_scale = max(pole_scale, maxval(abs(p%a)))
   end function pole_scale

   !> Whether every pole is on the wanted side by more than rounding in finding it.
   logical function is_clear(eq, poles)
      class(feedback_equation), intent(in) :: eq
      class(spectrum), intent(in) :: poles

      is_clear = stability_of(poles, eq%options%discrete, eq%options%anti) == proved
   end function is_clear

   !> F(1) F(2) ... F(p) of the closed loops, each with its plane of `changes` added.
   function loop_over_period(eq, changes) result(whole)
      class(feedback_equation), intent(in), target :: eq
      real(dp), intent(in), contiguous, optional :: changes(:, :, :)
      real(dp), allocatable :: whole(:, :, :), loop(:, :, :)
      type(feedback), pointer :: f
      integer :: k

      do k = 1, eq%period
         f => eq%feedback_at(k)
         loop = f%loop
         if (present(changes)) call add_matrix(loop, changes(:, :, k))
         if (k == 1) call move_alloc(loop, whole)
         if (k > 1) whole = multifold_product("NN", whole, loop)
      end do
   end function loop_over_period

   !> Overwrites C with the D that the derivative at the factored loop F takes to -C. One solve is
   !> right only in the basis of its Schur form, so there is up to one for each limb of C, until the
   !> defect leaves half of the digits of C, in any scaling of the states.
   subroutine solve_in_full(eq, f, c)
      class(feedback_equation), intent(inout) :: eq
      real(dp), intent(in), contiguous :: f(:, :, :)
      real(dp), intent(inout), contiguous :: c(:, :, :)
      real(dp), allocatable :: d(:, :, :), defect(:, :, :), roots(:)
      integer :: pass, j

      allocate (d(size(c, 1), size(c, 2), size(c, 3)), source=0.0_dp)
      defect = c
      do pass = 1, size(f, 3)
         if (pass > 1) then
            defect = eq%carry(f, d, c, .true.)
            roots = [(sqrt(sqrt(epsilon(c))*abs(c(j, j, 1))), j=1, size(c, 1))]
            if (all([(all(abs(defect(:, j, 1)) <= roots*roots(j)), j=1, size(roots))])) exit
         end if
         call eq%derivative%solve(eq%stage(1), defect)
         call eq%restore_structure(defect)
         call add_matrix(d, defect)
      end do
      c = d
   end subroutine solve_in_full

   !> F'DE + E'DF + C, or in discrete time F'DF + C, less E'DE if it is to be a `defect`.
   function carry(eq, f, d, c, is_defect) result(total)
      class(feedback_equation), intent(in) :: eq
      real(dp), intent(in), contiguous :: f(:, :, :), d(:, :, :), c(:, :, :)
      logical, intent(in) :: is_defect
      real(dp), allocatable :: total(:, :, :), de(:, :, :)
      type(riccati_problem), pointer :: p

      p => eq%stage(1)
      de = d
      if (allocated(p%e)) de = multifold_product("NN", d, widened(p%e, 1))
      if (p%discrete) then
         total = multifold_product("TN", f, multifold_product("NN", d, f))
         if (allocated(p%e)) de = multifold_product("TN", widened(p%e, 1), de)
         if (is_defect) call add_matrix(total, de, -1)
      else
         total = 2*multifold_product("TN", f, de)
      end if
      call add_matrix(total, c)
      ! Averaged with its transpose, a product that cancels keeps its errors harmless.
      total = total/2
      call add_transpose(total)
      call eq%restore_structure(total)
   end function carry

   !> The norm of a scaled K' in the caller's units, in which the largest unit is one.
   real(dp) function gain_norm(eq, kt)
      class(feedback_equation), intent(in) :: eq
      real(dp), intent(in), contiguous :: kt(:, :)
      integer, parameter :: faintest = -1000
      real(dp), allocatable :: unscaled(:, :)
      integer :: top, j

      top = maxval(eq%scaling%input) - minval(eq%scaling%column)
      allocate (unscaled, mold=kt)
      do j = 1, size(kt, 2)
         unscaled(:, j) = kt(:, j)*power_of_two(max(eq%scaling%input(j) - eq%scaling%column - top, &
                                                    faintest))
      end do
      gain_norm = frobenius(unscaled)
   end function gain_norm
end module feedback_equations
