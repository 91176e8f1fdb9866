!> Splits a model into two that add up to it: the modes that a reduction keeps as they are, and the
!> stable rest.
module splitting
   use dense_dp, only: frobenius, identity, times, transposed
   use factorizations, only: reorder_schur
   use kinds, only: dp
   use lapack, only: dtrsyl
   use rebasing, only: decoupling
   use state_spaces, only: change_states, projected, state_space
   use triangular_models, only: rounds_per_limb, to_input_normal_form, triangular_by_rebasing, &
                                triangular_by_schur, triangular_model
   implicit none
   private
   public :: split_form, split_model

   !> Rounding splits a triple integrator of the scaled model by less than this.
   real(dp), parameter, public :: clearly_growing = 1e-5_dp

contains

   !> Makes the form that of the modes that are not kept, where some are. `coupling` says how much
   !> that magnifies rounding errors.
   subroutine split_form(form, is_kept, kept, coupling, ok)
      type(triangular_model), intent(inout) :: form
      logical, intent(in) :: is_kept(:)
      type(triangular_model), intent(out) :: kept
      real(dp), intent(out) :: coupling
      logical, intent(out) :: ok
      real(dp), allocatable :: u(:, :), y(:, :)
      real(dp) :: shrink, before(2)
      integer :: n, k, info

      n = size(is_kept)
      k = n - count(is_kept)
      coupling = 0
      ok = .true.
      if (k > 0) then
         call move_last(form%t, is_kept, u, ok)
         if (.not. ok) return
         y = form%t(:k, k + 1:)
         before = [frobenius(form%b), frobenius(form%c)]
         call dtrsyl("N", "N", -1, k, n - k, form%t, n, form%t(k + 1:, k + 1:), n - k, y, k, &
                     shrink, info)
         ok = shrink == 1
         form%b = times("TN", u, form%b)
         form%c = times("NN", form%c, u)
         form%b(:k, :) = form%b(:k, :) + times("NN", y, form%b(k + 1:, :))
         form%c(:, k + 1:) = form%c(:, k + 1:) - times("NN", form%c(:, :k), y)
         coupling = (1 + frobenius(y))*maxval(before/max(tiny(y)**0.25_dp, [norm2(form%b(:k, :)), &
                                                                            norm2(form%c(:, :k))]))
      end if
      kept%t = form%t(k + 1:, k + 1:)
      kept%b = form%b(k + 1:, :)
      kept%c = form%c(:, k + 1:)
      form%t = form%t(:k, :k)
      form%b = form%b(:k, :)
      form%c = form%c(:, :k)
      form%poles%values = pack(form%poles%values, .not. is_kept)
      form%poles%noise = pack(form%poles%noise, .not. is_kept)
   end subroutine split_form

   !> The same for a multifold model with these poles, and to its precision.
   !>
   !> A pole on the boundary has no Gramian, and a basis that is normalized for one next to it would
   !> be scaled beyond all use. So the basis is first the model's own. If rounding mixes the two
   !> kinds of modes there, it is normalized as if the kept poles were as fast as the others.
   subroutine split_model(model, poles, is_kept, kept, ok)
      type(state_space), intent(inout) :: model
      complex(dp), intent(in) :: poles(:)
      logical, intent(in) :: is_kept(:)
      type(state_space), intent(out) :: kept
      logical, intent(out) :: ok
      real(dp), parameter :: far_stronger = 100
      type(triangular_model) :: form
      type(state_space) :: trial
      real(dp), allocatable :: basis(:, :)
      real(dp) :: gaps(size(poles)), growth
      integer :: nearest(size(poles)), round, i

      ! With nothing to split, a triangular A stays. Its poles may all be stray rounding errors, on
      ! whose scale a rotation would mix the states that a chain of integrators keeps apart.
      if (all(is_kept)) then
         call triangular_by_schur(model, form, basis, ok)
         if (ok) ok = count(form%poles%noise > 0) <= 1
         if (ok) kept = model
         if (ok) model = projected(kept, 1, 0)
         if (ok) return
      end if
      ! The distance of each pole from those of the other kind. The model is of order one.
      gaps = 1
      if (.not. all(is_kept)) then
         gaps = [(minval(abs(poles - poles(i)), is_kept .neqv. is_kept(i)), i=1, size(poles))]
      end if
      do round = 1, rounds_per_limb*size(model%a, 3)
         call triangular_by_rebasing(model, form, ok)
         if (.not. ok) return
         nearest = [(minloc(abs(poles - form%poles%values(i)), 1), i=1, size(poles))]
         ok = count(is_kept(nearest)) == count(is_kept) .and. &
              all(abs(poles(nearest) - form%poles%values) < gaps(nearest)/4)
         trial = model
         if (ok) call decouple(trial, form%t, is_kept(nearest), ok)
         if (ok) exit
         call to_input_normal_form(model, form, ok, merge(gaps(nearest), 0.0_dp, is_kept(nearest)))
         if (.not. ok) return
         ok = .false.
      end do
      if (.not. ok) return
      kept = projected(trial, count(.not. is_kept) + 1, size(poles))
      model = projected(trial, 1, count(.not. is_kept))
      ! Each rotation leaves less of what rounding has made of a Jordan block.
      growth = maxval(poles%re, is_kept)
      do round = 1, rounds_per_limb
         ! Poles that clearly grow have a speed of their own. Far stronger couplings would make them
         ! depend on the last bits.
         if (ok .and. round > 1 .and. growth > clearly_growing) then
            if (maxval(abs(form%t)) > far_stronger*maxval(abs(poles), is_kept)) then
               call to_input_normal_form(kept, form, ok, spread(growth, 1, count(is_kept)))
            end if
         end if
         if (ok) call triangular_by_rebasing(kept, form, ok)
      end do
   end subroutine split_model

   !> Makes A block diagonal, with the kept modes last, by Newton's method. T is A, but for
   !> rounding.
   subroutine decouple(model, t, is_kept, ok)
      type(state_space), intent(inout) :: model
      real(dp), intent(in), contiguous :: t(:, :)
      logical, intent(in) :: is_kept(:)
      logical, intent(out) :: ok
      real(dp), parameter :: decoupled = 1e-12_dp
      real(dp), allocatable :: reordered(:, :), u(:, :)
      real(dp) :: first
      integer :: k, step

      k = count(.not. is_kept)
      ok = .true.
      if (k == 0) return
      reordered = t
      call move_last(reordered, is_kept, u, ok)
      if (ok) call change_states(model, 1, u, ok)
      ! Balancing what rounding has left of a Jordan block would make each step a wild shear.
      do step = 1, size(model%a, 3) + 1
         if (ok) call change_states(model, 1, decoupling(model%a(:, :, 1), k, .true.), ok)
         if (ok) then
            u = decoupling(transposed(model%a(:, :, 1)), k, .true.)
            u = 2*identity(size(t, 1)) - transposed(u)
         end if
         if (ok) call change_states(model, 1, u, ok)
         if (step == 1) first = norm2(u(:k, k + 1:))
      end do
      ! Where the steps fail, they fail in any precision, so no comparison would show it.
      if (ok) ok = norm2(u(:k, k + 1:)) <= decoupled*max(first, epsilon(first))
   end subroutine decouple

   !> Replaces the quasi-triangular T by U'TU, in which the kept modes come last.
   subroutine move_last(t, is_kept, u, ok)
      real(dp), intent(inout), contiguous :: t(:, :)
      logical, intent(in) :: is_kept(:)
      real(dp), allocatable, intent(out) :: u(:, :)
      logical, intent(out) :: ok
      integer :: leading

      u = identity(size(t, 1))
      call reorder_schur(t, u, .not. is_kept, leading, ok)
      ok = ok .and. leading == count(.not. is_kept)
   end subroutine move_last
end module splitting
