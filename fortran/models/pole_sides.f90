!> On which side of the stability boundary each pole of a model lies, and which modes a reduction
!> keeps as they are. The poles are those of the loaded model, which is continuous.
module pole_sides
   use kinds, only: dp
   use plans, only: model_plan
   use requests, only: request
   use rescaling, only: unscaled_poles
   use state_spaces, only: data_rounding, load_model, state_space
   use triangular_models, only: is_barely_damped, rounds_per_limb, to_input_normal_form, &
                                triangular_by_rebasing, triangular_model
   use vocabulary, only: success
   implicit none
   private
   public :: sides_of, mark_integrators, is_within, find_kept_modes

   enum, bind(c)
      enumerator :: is_stable, is_unstable, is_undamped, is_unclear
   end enum
   public :: is_stable, is_unstable, is_undamped, is_unclear

   !> A stable pole is kept if it is within this `distance` of the boundary, or in continuous time
   !> within the share `damping` of its frequency. With a negative distance, no mode is kept.
   type, public :: offset
      real(dp) :: distance = 0, damping = 0
   end type offset

contains

   !> A pole is on its side if another basis, and an attempt with fewer limbs, had it in the same
   !> place. It is undamped if its margin falls with the precision. Data that `are_rounded` to two
   !> limbs leave a margin in their last bits, which counts as none too.
   pure function sides_of(poles, in_other_basis, with_fewer_limbs, limbs, are_rounded) result(sides)
      complex(dp), intent(in) :: poles(:), in_other_basis(:), with_fewer_limbs(:)
      integer, intent(in) :: limbs
      logical, intent(in) :: are_rounded
      integer :: sides(size(poles)), i
      real(dp), parameter :: falling = 1e-3_dp, tiny_share = 1e-12_dp, eps = epsilon(1.0_dp)
      integer, parameter :: most_limbs = maxval(model_plan%limbs)
      complex(dp) :: others(2)
      logical :: is_steady, has_fallen

      sides = is_unclear
      if (size(in_other_basis) == 0 .or. size(with_fewer_limbs) == 0) return
      do i = 1, size(poles)
         others(1) = in_other_basis(minloc(abs(in_other_basis - poles(i)), 1))
         others(2) = with_fewer_limbs(minloc(abs(with_fewer_limbs - poles(i)), 1))
         associate (margin => -poles(i)%re, speed => abs(poles(i)), &
                    moved => maxval(abs(others - poles(i))))
            is_steady = abs(margin) > 2*maxval(abs(others%re + margin)) .and. 2*moved < speed
            if (is_barely_damped(poles(i)) .and. moved <= falling*speed) then
               has_fallen = abs(margin) <= eps**(0.75_dp*limbs)*speed
            else
               has_fallen = abs(margin) <= falling*abs(others(2)%re) .or. &
                            speed <= falling*abs(others(2)) .or. &
                            abs(margin) < eps**2*maxval(abs(poles))
            end if
            ! Fewer limbs may just have had the pole quite wrong. A long Jordan block falls slowly.
            if (limbs < most_limbs .and. abs(margin) > tiny_share*maxval(abs([poles, &
                  with_fewer_limbs]))) then
               has_fallen = .false.
            end if
            if (has_fallen .and. limbs > 2) sides(i) = is_undamped
            if (is_steady) sides(i) = merge(is_stable, is_unstable, margin > 0)
            if (are_rounded .and. abs(margin) < eps**1.5_dp*speed) sides(i) = is_undamped
         end associate
      end do
   end function sides_of

   !> They are the slowest poles, unless rounding has mixed them with others.
   pure subroutine mark_integrators(model, form, sides)
      type(state_space), intent(in) :: model
      type(triangular_model), intent(in) :: form
      integer, intent(inout) :: sides(:)
      real(dp), parameter :: far_slower = 1e-3_dp
      logical :: is_other(size(sides))
      integer :: k

      if (model%integrators == 0) return
      is_other = .true.
      associate (speeds => abs(form%poles%values))
         do k = 1, model%integrators
            is_other(minloc(speeds, 1, is_other)) = .false.
         end do
         if (maxval(speeds, .not. is_other) > far_slower*minval(speeds, is_other)) return
      end associate
      where (.not. is_other) sides = is_undamped
   end subroutine mark_integrators

   !> Whether these poles, in the caller's time, are within the offset of the boundary or beyond it.
   pure function is_within(near, poles, discrete)
      type(offset), intent(in) :: near
      complex(dp), intent(in) :: poles(:)
      logical, intent(in) :: discrete
      logical :: is_within(size(poles))

      is_within = margin(poles, discrete) <= max(near%distance, merge(0.0_dp, near%damping, &
                                                                      discrete)*abs(poles%im))
   end function is_within

   !> How far s, or z = (1 + s)/(1 - s), is inside the boundary.
   elemental real(dp) function margin(s, discrete)
      complex(dp), intent(in) :: s
      logical, intent(in) :: discrete

      margin = -s%re
      if (discrete) margin = 4*margin/max(abs(1 - s)*(abs(1 - s) + abs(1 + s)), epsilon(margin))
   end function margin

   !> The poles of the multifold model, and those that are kept: the ones within the offset, and the
   !> ones that rounding the data could bring to the boundary. A sampled integrator is such a pole.
   subroutine find_kept_modes(packed, options, near, model, poles, is_kept, ok)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      type(offset), intent(in) :: near
      type(state_space), intent(in) :: model
      complex(dp), allocatable, intent(out) :: poles(:)
      logical, allocatable, intent(out) :: is_kept(:)
      logical, intent(out) :: ok
      ! Rounding can move the poles of a long polynomial anywhere, and those are taken as given.
      real(dp), parameter :: widest = 1e-4_dp
      type(state_space) :: disturbed
      complex(dp), allocatable :: moved(:), other(:, :)
      integer :: sense, status

      allocate (other(options%n, 3))
      do sense = 1, 3
         call load_model(packed, options, size(model%a, 3), disturbed, status, &
                         (-1)**sense*data_rounding, is_by_rows=sense == 3)
         ok = status == success
         if (ok) call settle(disturbed, moved, .false.)
         if (.not. ok) return
         other(:, sense) = unscaled_poles(moved, -disturbed%time)
      end do
      disturbed = model
      call settle(disturbed, poles, .true.)
      if (.not. ok) return
      is_kept = is_kept .or. is_within(near, unscaled_poles(poles, -model%time), options%discrete)
      ! The unit circle has the size one, however fast the image of a pole near z = -1 is.
      call keep_split_integrators(poles, merge(scale(1.0_dp, -model%time), huge(1.0_dp), &
                                               options%discrete), is_kept)

   contains

      !> Changes the basis until each pole stays in its place, or for `is_given` data is kept.
      subroutine settle(each, found, is_given)
         type(state_space), intent(inout) :: each
         complex(dp), allocatable, intent(out) :: found(:)
         logical, intent(in) :: is_given
         type(triangular_model) :: form
         logical :: is_done(options%n)
         integer :: round, i

         do round = 1, rounds_per_limb*size(each%a, 3)
            if (round > 1) call to_input_normal_form(each, form, ok)
            if (ok) call triangular_by_rebasing(each, form, ok)
            if (.not. ok) return
            is_done = .false.
            associate (new => form%poles%values)
               if (round > 1) then
                  is_done = [(minval(abs(found - new(i))) <= abs(new(i)%re)/100 &
                              + data_rounding*abs(new(i)), i=1, options%n)]
               end if
               found = new
            end associate
            if (is_given) is_kept = is_within_rounding(unscaled_poles(found, -each%time))
            if (is_given .and. round > 1) is_done = is_done .or. is_kept
            if (all(is_done)) return
         end do
      end subroutine settle

      function is_within_rounding(s) result(is)
         complex(dp), intent(in) :: s(:)
         logical :: is(size(s))
         real(dp) :: own(size(s)), reach(size(s)), most(3), fastest
         integer :: i, k

         own = margin(s, options%discrete)
         reach = data_rounding*merge(1.0_dp, abs(s), options%discrete)
         ! Noise by rows would swamp the last coefficients of a polynomial with several slow poles.
         ! So it only counts for a margin that is rounding beside the fastest pole.
         most = huge(most)
         most(3) = data_rounding*merge(1.0_dp, maxval(abs(s)), options%discrete)
         do k = 1, 3
            do i = 1, size(s)
               associate (nearest => other(minloc(chord(other(:, k), s(i), options%discrete), 1), &
                                           k))
                  reach(i) = max(reach(i), &
                                 min(most(k), abs(margin(nearest, options%discrete) - own(i))))
               end associate
            end do
         end do
         fastest = maxval(abs(s))
         if (all(abs(s) <= reach)) fastest = scale(1.0_dp, model%time)
         is = abs(own) <= min(reach, widest*merge(1.0_dp, fastest, options%discrete))
      end function is_within_rounding
   end subroutine find_kept_modes

   !> The distance between two poles in the caller's plane, but for a common factor.
   elemental real(dp) function chord(s, other, discrete)
      complex(dp), intent(in) :: s, other
      logical, intent(in) :: discrete

      chord = abs(s - other)
      if (discrete) chord = chord/max(abs(1 - s), epsilon(chord))
   end function chord

   !> Noise in the last coefficients of a denominator spreads k integrators over a small circle.
   !> They are kept together if one of them is, and their own polynomial is s^k but for rounding.
   pure subroutine keep_split_integrators(poles, top_speed, is_kept)
      complex(dp), intent(in) :: poles(:)
      real(dp), intent(in) :: top_speed
      logical, intent(inout) :: is_kept(:)
      complex(dp) :: coefficients(0:size(poles))
      logical :: is_slower(size(poles))
      integer :: next, i

      do next = 1, size(poles)
         is_slower = abs(poles) < abs(poles(next))/100
         if (.not. (any(is_slower .and. is_kept) .and. any(is_slower .and. .not. is_kept))) cycle
         coefficients = 0
         coefficients(0) = 1
         associate (others => min(top_speed, &
                                  sqrt(minval(abs(poles), .not. is_slower)*maxval(abs(poles)))))
            do i = 1, size(poles)
               if (is_slower(i)) then
                  coefficients = coefficients - eoshift(coefficients, -1)*poles(i)/others
               end if
            end do
         end associate
         if (all(abs(coefficients(1:)) <= data_rounding)) is_kept = is_kept .or. is_slower
      end do
   end subroutine keep_split_integrators
end module pole_sides
