!> A model in working precision with a quasi-triangular A: the one form that the test of stability,
!> the frequency response and both Gramians share.
!>
!> In double precision, that is a Schur form. Where rounding spoils it, the fault is with the basis
!> and not with the transfer matrix. So the multifold model is taken, without rounding, to a basis
!> in which A is triangular and the controllability Gramian is I. There an entry of A is at most
!> about the geometric mean of two poles, and rounding does no harm however stiff the model is.
module triangular_models
   use dense_dp, only: all_finite, frobenius, multiply
   use hammarling, only: find_gramian_factor
   use kinds, only: dp
   use multifold, only: add_matrix
   use rebasing, only: decoupling, put_slow_modes_last
   use schur_forms, only: decompose, schur_form, spectrum
   use state_spaces, only: change_states, state_space
   implicit none
   private
   public :: is_barely_damped, triangular_by_schur, triangular_by_rebasing, to_input_normal_form, &
             as_state_space, dual_of

   type, public :: triangular_model
      real(dp), allocatable :: t(:, :), b(:, :), c(:, :), d(:, :)
      type(spectrum) :: poles
   end type triangular_model

   !> Each change of basis improves its condition number by up to seven digits.
   integer, parameter, public :: rounds_per_limb = 3

contains

   subroutine triangular_by_schur(model, form, basis, ok)
      type(state_space), intent(in) :: model
      type(triangular_model), intent(out) :: form
      real(dp), allocatable, intent(out) :: basis(:, :)
      logical, intent(out) :: ok
      type(schur_form) :: schur

      call decompose(model%a(:, :, 1), vectors=.true., form=schur, ok=ok, is_balanced=.true.)
      if (.not. ok) return
      call move_alloc(schur%s, form%t)
      call move_alloc(schur%values, form%poles%values)
      call move_alloc(schur%noise, form%poles%noise)
      allocate (form%b, mold=model%b(:, :, 1))
      allocate (form%c, mold=model%c(:, :, 1))
      call multiply("TN", schur%left, model%b(:, :, 1), form%b)
      call multiply("NN", model%c(:, :, 1), schur%right, form%c)
      form%d = model%d(:, :, 1)
      call move_alloc(schur%right, basis)
   end subroutine triangular_by_schur

   !> The triangular form of a multifold model, whose changes of basis are made without rounding.
   !> The model itself is left in that basis. Not `ok` if a Schur form or an inverse fails.
   subroutine triangular_by_rebasing(model, form, ok)
      type(state_space), intent(inout) :: model
      type(triangular_model), intent(out) :: form
      logical, intent(out) :: ok
      real(dp), allocatable :: diagonal(:, :)
      logical, allocatable :: is_settled(:, :)

      associate (n => size(model%a, 1))
         allocate (diagonal(n, n), source=0.0_dp)
         allocate (is_settled(n, n), source=.false.)
         allocate (form%poles%values(n), form%poles%noise(n))
         ok = .true.
         if (n > 0) call triangularize_states(1, n)
         if (.not. ok) return
         form%t = merge(diagonal, model%a(:, :, 1), is_settled)
      end associate
      form%b = model%b(:, :size(model%d, 2), 1)
      form%c = model%c(:size(model%d, 1), :, 1)
      form%d = model%d(:, :, 1)

   contains

      !> Slow modes would be lost in the rounding errors of fast ones, and a tiny damping in those
      !> of any other mode. So they are set apart first, and get a Schur form of their own.
      recursive subroutine triangularize_states(first, last)
         integer, intent(in) :: first, last
         type(schur_form) :: schur
         integer :: fast

         call decompose(model%a(first:last, first:last, 1), vectors=.true., form=schur, ok=ok, &
                        is_balanced=.true.)
         if (ok) call put_slow_modes_last(schur, fast, any(is_barely_damped(schur%values)))
         if (ok) call change_states(model, first, schur%right, ok)
         if (.not. ok) return
         if (fast < size(schur%values)) call set_apart(first, last, fast)
         if (.not. ok) return
         if (fast == size(schur%values)) then
            call refine_damping(model%a(first:last, first:last, :), schur)
            diagonal(first:last, first:last) = schur%s
            is_settled(first:, first:last) = .true.
            form%poles%values(first:last) = schur%values
            form%poles%noise(first:last) = schur%noise
            return
         end if
         call triangularize_states(first, first + fast - 1)
         if (ok) call triangularize_states(first + fast, last)
      end subroutine triangularize_states

      !> Each of Newton's steps gains a limb on what is left below the `fast` modes. Poles that
      !> rounding has made of a Jordan block only seem apart, and a step would be a shear. Then
      !> nothing is changed, and all count as fast.
      subroutine set_apart(first, last, fast)
         integer, intent(in) :: first, last
         integer, intent(inout) :: fast
         type(state_space) :: trial
         real(dp), allocatable :: step(:, :)
         integer :: limb

         trial = model
         do limb = 1, size(model%a, 3)
            step = decoupling(trial%a(first:last, first:last, 1), fast)
            if (maxval(abs(step)) > 1) then
               fast = last - first + 1
               return
            end if
            call change_states(trial, first, step, ok)
            if (.not. ok) return
         end do
         model = trial
      end subroutine set_apart
   end subroutine triangular_by_rebasing

   !> Whether a Schur form in double precision leaves fewer than ten digits of the pole's real part.
   elemental logical function is_barely_damped(pole)
      complex(dp), intent(in) :: pole

      is_barely_damped = abs(pole%re) < 1e-6_dp*abs(pole%im)
   end function is_barely_damped

   !> Takes the real parts of barely damped poles from the traces of the multifold A, which is in
   !> the basis of the form. Of twin modes that rounding has mixed only the mean is known, and their
   !> noise says so. That of any other pole becomes zero.
   subroutine refine_damping(a, form)
      real(dp), intent(in) :: a(:, :, :)
      type(schur_form), intent(inout) :: form
      real(dp), parameter :: unmixed = 1e-2_dp
      real(dp) :: real_parts(size(a, 1)), mixing
      integer :: n, i

      n = size(a, 1)
      form%noise = 0
      if (.not. all(is_barely_damped(form%values))) return
      mixing = 0
      do i = 1, n, 2
         real_parts(i:i + 1) = mean_of_diagonal(i, i + 1)
         mixing = max(mixing, maxval(abs(a(i + 2:, i:i + 1, 1))))
      end do
      if (mixing > unmixed*minval(abs(real_parts))) then
         real_parts = mean_of_diagonal(1, n)
         form%noise = mixing
      end if
      do i = 1, n
         form%s(i, i) = real_parts(i)
         form%values(i)%re = real_parts(i)
      end do

   contains

      real(dp) function mean_of_diagonal(first, last) result(mean)
         integer, intent(in) :: first, last
         real(dp) :: total(1, 1, size(a, 3))
         integer :: k

         total = 0
         do k = first, last
            call add_matrix(total, a(k:k, k:k, :))
         end do
         mean = total(1, 1, 1)/(last - first + 1)
      end function mean_of_diagonal
   end subroutine refine_damping

   !> Takes the model, which is in the basis of the form, towards a controllability Gramian of I.
   !> Only the condition of the basis is at stake, so poles that are not stable are taken for their
   !> mirror images, and weak extra inputs reach every state. Each pole counts as decaying at its
   !> `least_decay` at least.
   subroutine to_input_normal_form(model, form, ok, least_decay)
      type(state_space), intent(inout) :: model
      type(triangular_model), intent(in) :: form
      logical, intent(out) :: ok
      real(dp), intent(in), optional :: least_decay(:)
      real(dp), parameter :: faint = 1e-7_dp
      real(dp), allocatable :: t(:, :), b(:, :), u(:, :), decay(:)
      real(dp) :: level
      integer :: n, m, i

      n = size(form%t, 1)
      m = size(form%b, 2)
      ok = .true.
      if (n == 0) return
      decay = max(abs(real(form%poles%values, dp)), faint**2*abs(form%poles%values))
      if (present(least_decay)) decay = max(decay, least_decay)
      where (decay == 0) decay = min(1.0_dp, minval(decay, mask=decay > 0))
      t = form%t
      do i = 1, n
         t(i, i) = -decay(i)
      end do
      allocate (u(n, n))
      b = form%b
      call find_gramian_factor(t, b, u)
      level = frobenius(u)
      if (level == 0) level = 1
      b = reshape([form%b, 0*t], [n, m + n])
      do i = 1, n
         b(i, m + i) = faint*level*sqrt(decay(i))
      end do
      call find_gramian_factor(t, b, u)
      ok = all_finite(u)
      if (ok) call change_states(model, 1, u, ok)
   end subroutine to_input_normal_form

   !> The form as a part of the loaded model.
   type(state_space) function as_state_space(form, model) result(part)
      type(triangular_model), intent(in) :: form
      type(state_space), intent(in) :: model

      allocate (part%a(size(form%t, 1), size(form%t, 2), 1), &
                part%b(size(form%b, 1), size(form%b, 2), 1), &
                part%c(size(form%c, 1), size(form%c, 2), 1))
      part%a(:, :, 1) = form%t
      part%b(:, :, 1) = form%b
      part%c(:, :, 1) = form%c
      part%d = model%d
      part%gain = model%gain
      part%time = model%time
   end function as_state_space

   !> The transposed model, with its states in reverse order, which keeps A quasi-triangular.
   type(triangular_model) function dual_of(form) result(dual)
      type(triangular_model), intent(in) :: form
      integer :: n, j

      n = size(form%t, 1)
      allocate (dual%t(n, n), dual%b(n, size(form%c, 1)), dual%c(size(form%b, 2), n), &
                dual%d(size(form%d, 2), size(form%d, 1)))
      do j = 1, n
         dual%t(:, j) = form%t(n + 1 - j, n:1:-1)
         dual%b(j, :) = form%c(:, n + 1 - j)
         dual%c(:, j) = form%b(n + 1 - j, :)
      end do
      dual%d = transpose(form%d)
      dual%poles%values = form%poles%values(n:1:-1)
   end function dual_of
end module triangular_models
