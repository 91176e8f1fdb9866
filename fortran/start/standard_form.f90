!> The form in which the papers state the equations, and the way to it and back:
!>
!>   continuous: A'Y + YA - YGY + Q = 0        discrete: Y = A'Y (I + GY)^-1 A + Q
module standard_form_dp
   use backend_dp, only: wp
   use dense_dp, only: add_to_diagonal, all_finite, congruence, frobenius, identity, multiply, &
                       multiply_symmetric, symmetrize, times
   use inverse_dp, only: invert, invert_if_regular
   use low_rank_dp, only: factored, rank_is_low
   use problem_dp, only: riccati_problem
   use residual_dp, only: evaluate, feedback
   use statuses, only: breakdown, singular_a, singular_e, singular_r, success
   use twofold_dp, only: plain, set_twofold
   implicit none
   private
   public :: reduce, reduce_off_centre, reverse_time, recover, hamiltonian, to_continuous

   !> Y = E'(X - centre)E.
   type, public :: standard_form
      logical :: discrete = .false., reversed = .false.
      real(wp), allocatable :: a(:, :), g(:, :), q(:, :)
      !> Those of G, if its rank is low.
      type(factored) :: factors
      real(wp), allocatable :: e_inverse(:, :), centre(:, :)
      !> A and Q before discrete time was reversed.
      real(wp), allocatable :: forward_a(:, :), forward_q(:, :)
   end type standard_form

contains

   !> Eliminates R, S and E. With a `centre`, Y is measured from there, and an iteration that
   !> would begin at X = 0 begins there instead.
   subroutine reduce(p, form, status, centre)
      type(riccati_problem), intent(in) :: p
      type(standard_form), intent(out) :: form
      integer, intent(out) :: status
      real(wp), intent(in), contiguous, optional :: centre(:, :)
      real(wp), allocatable :: weight_inverse(:, :), weighted_b(:, :)
      logical :: ok

      form%discrete = p%discrete
      status = singular_e
      if (allocated(p%e)) then
         call invert_if_regular(p%e, form%e_inverse, ok)
         if (.not. ok) return
      end if
      status = singular_r
      if (present(centre)) then
         call linearize_at(p, centre, form, weight_inverse, ok)
         if (.not. ok) return
      else
         call invert_if_regular(p%r, weight_inverse, ok)
         if (.not. ok) return
         form%a = p%a
         form%q = p%q
      end if
      allocate (weighted_b(p%n, p%m), form%g(p%n, p%n))
      call multiply("NN", p%b, weight_inverse, weighted_b)
      call multiply_symmetric("NT", weighted_b, p%b, form%g)
      if (allocated(p%g)) form%g = form%g - p%g
      if (allocated(p%s) .and. .not. present(centre)) then
         call multiply("NT", weighted_b, p%s, form%a, -1.0_wp, 1.0_wp)
         form%q = form%q - congruence("N", p%s, weight_inverse)
      end if
      if (rank_is_low(p%n, p%m) .and. p%m > 0 .and. .not. allocated(p%g)) then
         form%factors = factored(p%b, weight_inverse)
         if (allocated(p%e)) form%factors%b = times("NN", form%e_inverse, p%b)
      end if
      if (allocated(p%e)) then
         form%a = times("NN", form%e_inverse, form%a)
         form%g = congruence("N", form%e_inverse, form%g)
      end if
      ok = all_finite(form%a) .and. all_finite(form%g) .and. all_finite(form%q)
      status = merge(success, breakdown, ok)
   end subroutine reduce

   !> X - centre solves an equation whose A is the closed loop and whose Q is the residual there.
   subroutine linearize_at(p, centre, form, weight_inverse, ok)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: centre(:, :)
      type(standard_form), intent(inout) :: form
      real(wp), allocatable, intent(out) :: weight_inverse(:, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: x(:, :, :)
      type(feedback) :: f

      allocate (x(p%n, p%n, 2), form%q(p%n, p%n))
      call set_twofold(x, centre)
      call evaluate(p, x, plain, f, form%q, ok)
      if (.not. ok) return
      form%centre = centre
      call move_alloc(f%closed_loop, form%a)
      call move_alloc(f%weight_inverse, weight_inverse)
   end subroutine linearize_at

   !> `reduce` about a positive definite X of the size that a scalar equation would give. From
   !> there the iterations also see undetectable modes, and R + B'XB is regular where R is not.
   subroutine reduce_off_centre(p, anti, form, status)
      type(riccati_problem), intent(in) :: p
      logical, intent(in) :: anti
      type(standard_form), intent(out) :: form
      integer, intent(out) :: status
      ! No round number, lest it coincide with a solution or make R + B'XB singular.
      real(wp), parameter :: odd_factor = 0.6180339887_wp
      real(wp) :: a, g, q, level

      call reduce(p, form, status)
      level = max(1.0_wp, maxval(abs(p%q)))
      if (status == success) then
         if (p%discrete) call add_to_diagonal(form%a, -1.0_wp)
         a = frobenius(form%a)
         g = frobenius(form%g)
         q = frobenius(form%q)
         if (g > 0) level = (a + sqrt(g)*sqrt(q))/g
         if (p%discrete) level = level + q
         if (level == 0) level = 1
      end if
      call reduce(p, form, status, merge(-1, 1, anti)*odd_factor*level*identity(p%n))
   end subroutine reduce_off_centre

   !> Makes the anti-stabilizing solution the stabilizing one.
   subroutine reverse_time(form, status)
      type(standard_form), intent(inout) :: form
      integer, intent(out) :: status
      logical :: ok

      form%reversed = .true.
      status = success
      if (.not. form%discrete) then
         form%a = -form%a
         return
      end if
      call move_alloc(form%a, form%forward_a)
      call move_alloc(form%q, form%forward_q)
      call invert_if_regular(form%forward_a, form%a, ok)
      status = merge(success, singular_a, ok)
      if (ok) form%q = congruence("T", form%a, form%forward_q)
   end subroutine reverse_time

   !> Overwrites Y with X.
   subroutine recover(form, y)
      type(standard_form), intent(in) :: form
      real(wp), intent(inout), contiguous :: y(:, :)

      if (allocated(form%forward_a)) then
         y = form%forward_q - congruence("T", form%forward_a, y)
      else if (form%reversed) then
         y = -y
      end if
      if (allocated(form%e_inverse)) y = congruence("T", form%e_inverse, y)
      if (allocated(form%centre)) y = y + form%centre
   end subroutine recover

   !> [A, -G; -Q, -A'], whose stable invariant subspace is spanned by [I; Y].
   pure subroutine hamiltonian(form, h)
      type(standard_form), intent(in) :: form
      real(wp), allocatable, intent(out) :: h(:, :)

      associate (n => size(form%a, 1))
         allocate (h(2*n, 2*n))
         h(:n, :n) = form%a
         h(:n, n + 1:) = -form%g
         h(n + 1:, :n) = -form%q
         h(n + 1:, n + 1:) = -transpose(form%a)
      end associate
   end subroutine hamiltonian

   !> Replaces a discrete equation by a continuous one with the same Y: the Cayley transform
   !> (M + L)^-1 (M - L) of the symplectic pencil M = [A, 0; -Q, I], L = [I, G; 0, A'].
   subroutine to_continuous(form, status)
      type(standard_form), intent(inout) :: form
      integer, intent(out) :: status
      real(wp), allocatable :: total(:, :), difference(:, :), h(:, :)
      logical :: ok

      status = success
      if (.not. form%discrete) return
      form%discrete = .false.
      form%factors = factored()
      associate (n => size(form%a, 1))
         call hamiltonian(form, difference)
         total = difference
         total(:, n + 1:) = -total(:, n + 1:)
         call add_to_diagonal(total, 1.0_wp)
         difference(:n, :n) = difference(:n, :n) - identity(n)
         difference(n + 1:, n + 1:) = difference(n + 1:, n + 1:) + identity(n)
         call invert(total, ok)
         status = merge(success, breakdown, ok)
         if (.not. ok) return
         h = times("NN", total, difference)
         form%a = (h(:n, :n) - transpose(h(n + 1:, n + 1:)))/2
         form%g = -h(:n, n + 1:)
         form%q = -h(n + 1:, :n)
      end associate
      call symmetrize(form%g)
      call symmetrize(form%q)
   end subroutine to_continuous
end module standard_form_dp
